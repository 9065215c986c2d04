"""Only the right credential reaches a target, and it gives no more than its own peer's share."""

import pytest
import trustme

from tests.rig import echo, free_port, noise

from .conversations import MIB, open_echo
from .estate import assert_reset
from .programs import link_cost


def shared_key(estate):
    key = estate.key()
    return {"key": key}, {"key": key}, [{"key": estate.key()}]


def certificates(estate):
    foreign = {**estate.cert("lyon", trustme.CA()), "ca": estate.ca()}
    wrong = [foreign, estate.certified("unlisted")]
    return {**estate.certified("hq"), "allow_peer": "lyon"}, estate.certified("lyon"), wrong


def shared_token(estate):
    right = {"no_tls": True, "token_file": estate.token()}
    return right, right, [{**right, "token_file": estate.token()}]


def own_token(estate):
    right = {"ca": estate.ca(), "token_file": estate.token()}
    hub = {**estate.cert("hq"), "peer": {"lyon": {"token-file": right["token_file"]}}}
    # A certificate for the name does not stand in for its token.
    return hub, right, [{**right, "token_file": estate.token()}, estate.certified("lyon")]


@pytest.mark.parametrize("way", [shared_key, certificates, shared_token, own_token])
def test_the_wrong_credential_reaches_no_target(estate, way):
    """Each way gives the settings of `serve`, of a rightful peer, and of some that are not."""
    hub, right, wrong = way(estate)
    origin, port = estate.origin(echo), free_port()
    far = estate.serve(**hub, allow=origin.address)
    near = estate.connect(**right, name="lyon", forward=f"{port}={origin.address}")
    strangers = {}
    for credential in wrong:
        settings = {"name": "lyon", "forward": f"{(theirs := free_port())}={origin.address}"}
        strangers[theirs] = estate.connect(**credential, **settings, wait_timeout=0.3)

    for theirs, stranger in strangers.items():
        stranger.wait_for_log("cannot link")
        assert_reset(theirs)
        assert not stranger.ready
    assert origin.accepted == 0
    near.wait_ready()
    open_echo(port).close()
    far.wait_for_log("link up")
    assert far.log.count("link up") == origin.accepted == 1


def one_key(estate):
    key = {"key": estate.key()}
    return key, key, key


def a_certificate_each(estate):
    hub = {**estate.certified("hq"), "allow_peer": ["lyon", "oslo"]}
    return hub, estate.certified("lyon"), estate.certified("oslo")


def a_token_each(estate):
    tokens = {name: {"token-file": estate.token()} for name in ("lyon", "oslo")}
    hub = {"no_tls": True, "peer": tokens}
    return hub, *({"no_tls": True, **token} for token in tokens.values())


@pytest.mark.parametrize("way", [one_key, a_certificate_each, a_token_each])
def test_another_peers_uuid_gives_its_blocks_only_under_a_shared_key(estate, way):
    """The pretender starts on lyon's disk cache, so it has lyon's UUID and its blocks' names."""
    hub, lyon, oslo = way(estate)
    origin, port = estate.origin(), free_port()
    sent, fetched = noise(MIB, seed=1), noise(MIB, seed=2)
    far = estate.serve(**hub, allow=origin.address)
    same = {"name": "lyon", "forward": f"{port}={origin.address}"}
    same["cache"] = f"file://{estate.folder}/cache"

    (rightful := estate.connect(**lyon, **same)).wait_ready()
    origin.upload(port, sent)
    origin.download(port, fetched)
    uuid = rightful.status()["uuid"]
    assert rightful.stop() == 0

    (pretender := estate.connect(**oslo, **same)).wait_ready()
    assert pretender.status()["uuid"] == uuid
    costs = [
        link_cost(far, lambda: origin.upload(port, sent)),
        link_cost(far, lambda: origin.download(port, fetched)),
    ]
    if way is one_key:
        assert max(costs) < MIB / 20
    else:
        assert costs[0] > MIB
        # The pretender has the download on its own disk. The hub had to ask to find that out.
        assert costs[1] > MIB or far.metric("sendonce_signature_bytes_total", direction="sent")
        assert far.metric("sendonce_repairs_total") > 0  # It did send references.


@pytest.mark.parametrize("way", [a_certificate_each, a_token_each])
def test_another_peers_name_gives_none_of_its_forwards_or_targets(estate, way):
    hub, lyon, oslo = way(estate)
    at_branch, private = estate.origin(echo), estate.origin(echo)
    to_lyon, to_oslo, from_lyon, from_oslo = (free_port() for _ in range(4))
    hub.setdefault("peer", {}).setdefault("lyon", {})["allow"] = private.address
    forwards = [
        f"{to_lyon}={at_branch.address},peer=lyon",
        f"{to_oslo}={at_branch.address},peer=oslo",
    ]
    far = estate.serve(**hub, forward=forwards, wait_timeout=0.3)
    same = {"name": "lyon", "allow": at_branch.address}

    estate.connect(**oslo, **same, forward=f"{from_oslo}={private.address}").wait_ready()
    far.wait_for_log("link up with oslo")
    assert_reset(to_lyon)
    assert_reset(from_oslo)
    assert at_branch.accepted == private.accepted == 0
    open_echo(to_oslo).close()

    estate.connect(**lyon, **same, forward=f"{from_lyon}={private.address}").wait_ready()
    far.wait_for_log("link up with lyon")
    open_echo(to_lyon).close()
    open_echo(from_lyon).close()


def test_connect_links_to_no_server_that_it_distrusts(estate):
    token = estate.token()
    far = estate.serve(**estate.cert("hq", trustme.CA()), token_file=token)
    near = estate.connect(ca=estate.ca(), token_file=token)
    near.wait_for_log("cannot link.*certificate")
    assert "link up" not in far.log + near.log
