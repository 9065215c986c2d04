"""Credentials change under open streams. A withdrawn one stops working at once."""

import pytest
import trustme

from tests.rig import Relay, echo, free_port

from .conversations import open_echo, ping
from .estate import assert_reset, replace_file


class Linked:
    """Two sites with a stream open between them."""

    def __init__(self, estate, hub, branch):
        self.origin, self.port = estate.origin(echo), free_port()
        self.relay = estate.enter_context(Relay(estate.listen))
        self.far = estate.serve(**hub, allow=self.origin.address)
        forward = f"{self.port}={self.origin.address}"
        self.near = estate.connect(**branch, dial=self.relay.address, forward=forward)
        self.near.wait_ready()
        self.client = estate.enter_context(open_echo(self.port))

    def assert_no_outage(self):
        """The stream goes on, and would after a fresh handshake."""
        ping(self.client)
        self.relay.cut()
        ping(self.client)

    def assert_shut_out(self):
        self.near.wait_for_log("cannot link")
        self.near.reload(wait_timeout=0.2)
        assert_reset(self.port)
        assert self.origin.accepted == 1


def renew(site, path, content):
    count = site.log.count(path.name)
    replace_file(path, content)
    site.wait_for_log(path.name, count=count + 1)


def test_a_shared_key_rotates_with_no_outage(estate):
    old, new = estate.key(), estate.key()
    linked = Linked(estate, {"key": old}, {"key": old})
    for keys in ([old, new], [new, old], [new]):
        for site in (linked.far, linked.near):
            site.reload(key=keys)
            linked.assert_no_outage()


def test_a_link_made_with_the_old_token_moves_to_the_new_one(estate):
    accepted, new = estate.token(), estate.token().read_bytes()
    presented = estate.file(old := accepted.read_bytes())
    hub, branch = ({"no_tls": True, "token_file": file} for file in (accepted, presented))
    linked = Linked(estate, hub, branch)
    renew(linked.far, accepted, old + new)
    renew(linked.near, presented, new)
    assert linked.relay.accepted == 1
    renew(linked.far, accepted, new)
    linked.near.wait_for_log("resuming 1 stream")
    ping(linked.client)


def test_an_authority_rotates_with_no_outage_and_a_bad_file_changes_nothing(estate):
    hub, branch, successor = estate.certified("hq"), estate.certified("lyon"), trustme.CA()
    linked = Linked(estate, {**hub, "allow_peer": "lyon"}, branch)
    sites = [(linked.far, hub, "hq"), (linked.near, branch, "lyon")]

    renew(linked.far, hub["ca"], b"half a download")
    linked.far.wait_for_log("keeping the credentials loaded earlier")
    linked.assert_no_outage()

    for site, files, _ in sites:
        renew(site, files["ca"], estate.authority.cert_pem.bytes() + successor.cert_pem.bytes())
    for site, files, name in sites:
        for kind, path in estate.cert(name, successor).items():
            replace_file(files[kind], path.read_bytes())
        site.wait_for_log(f"reloaded.*{files['cert_key'].name}")
        linked.assert_no_outage()
    for site, files, _ in sites:
        renew(site, files["ca"], successor.cert_pem.bytes())
    linked.assert_no_outage()


@pytest.mark.parametrize("withdrawer", ["far", "near"])
def test_a_key_that_is_withdrawn_loses_its_open_link(estate, withdrawer):
    key = {"key": estate.key()}
    linked = Linked(estate, key, key)
    getattr(linked, withdrawer).reload(key=estate.key())
    linked.assert_shut_out()


def test_a_token_that_is_replaced_loses_its_open_link(estate):
    accepted = estate.token()
    hub = {"no_tls": True, "peer": {"lyon": {"token-file": accepted}}}
    linked = Linked(estate, hub, {"no_tls": True, "token_file": estate.file(accepted.read_bytes())})
    replace_file(accepted, estate.token().read_bytes())
    linked.assert_shut_out()


@pytest.mark.parametrize("what", ["name", "authority"])
def test_a_certificate_that_is_no_longer_admitted_loses_its_open_link(estate, what):
    hub = {**estate.certified("hq"), "allow_peer": "lyon"}
    linked = Linked(estate, hub, estate.certified("lyon"))
    if what == "name":
        linked.far.reload(allow_peer="oslo")
    else:
        replace_file(hub["ca"], trustme.CA().cert_pem.bytes())
    linked.assert_shut_out()
