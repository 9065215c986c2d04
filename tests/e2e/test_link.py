"""A link stays up on awkward networks, and follows changes of address and certificate."""

import socket
import ssl
from contextlib import ExitStack

import pytest
import trustme

from tests.rig import HOST, Origin, Pair, Relay, Site, dial, echo, free_port, noise, wait_until

from .conversations import MIB, open_echo, ping

OTHER_HOST = "127.0.0.2"

# Stands in for DNS: `moving.test` resolves to the address in a file, and no query leaves the host.
RESOLVER = """
import os, pathlib, socket, uvloop

def resolve(host, *arguments, real=socket.getaddrinfo, **options):
    if host in ("moving.test", b"moving.test"):
        host = pathlib.Path(os.environ["RECORD"]).read_text()
    return real(host, *arguments, **options)

async def resolve_in_loop(loop, *arguments, **options):
    return resolve(*arguments, **options)

socket.getaddrinfo, uvloop.Loop.getaddrinfo = resolve, resolve_in_loop
"""


@pytest.fixture
def record(tmp_path):
    try:
        socket.create_server((OTHER_HOST, 0)).close()
    except OSError:
        pytest.skip(f"{OTHER_HOST} is not a loopback address here")
    (record := tmp_path / "record").write_text(HOST)
    return record


def test_a_frame_that_crawls_for_longer_than_the_timeout_keeps_the_link():
    with Pair(mbit=1.6, both=["--link-timeout", 2]) as pair:
        assert pair.upload(noise(MIB)) > 4
        assert pair.link.accepted == 1


def test_keepalives_hold_the_link_through_a_balancer_that_drops_idle_connections():
    with Pair(echo, idle_timeout=2.5, both=["--link-timeout", 3]) as pair:
        with open_echo(pair.port) as client, Relay(pair.origin.port, idle_timeout=4) as control:
            with dial(control.port) as idle:
                assert idle.recv(1) == b""
            ping(client)
        assert pair.link.accepted == 1


def test_a_target_is_resolved_at_each_dial(record):
    port, target_port = free_port(), free_port()
    target = f"moving.test:{target_port}"
    flags = {"serve": ["--allow", target], "connect": ["--forward", f"{port}={target}"]}
    with (
        Origin(echo, target_port) as old,
        Origin(echo, target_port, OTHER_HOST) as new,
        Pair(**flags, preamble=RESOLVER, env={"RECORD": record}) as pair,
    ):
        open_echo(port).close()
        record.write_text(OTHER_HOST)
        open_echo(port).close()
        assert (old.accepted, new.accepted, pair.origin.accepted) == (1, 1, 0)


def test_a_peer_is_resolved_at_each_dial(record):
    with Pair(echo, start=False, preamble=RESOLVER, env={"RECORD": record}) as pair:
        old, new = pair.serve(ready=False), pair.serve("--listen", f"{OTHER_HOST}:{pair.listen}")
        old.wait_ready()
        near = pair.connect(peers=[f"moving.test:{pair.listen}"])
        record.write_text(OTHER_HOST)
        old.kill()
        wait_until(lambda: new.status()["peers"] and near.ready, what="a link to the new address")
        open_echo(pair.port).close()


def write_certificates(folder):
    """A new authority, and a certificate from it for each site. Returns a client that trusts it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name in ("far", "near"):
        issued = authority.issue_cert(name, HOST, common_name=name)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.crt")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    issued.configure_cert(context)
    return context


def test_renewed_certificates_are_taken_up_and_a_bad_file_is_not(tmp_path):
    def credentials(name):
        files = {"--cert": f"{name}.crt", "--cert-key": f"{name}.key", "--ca": "ca.pem"}
        return [word for flag, file in files.items() for word in (flag, tmp_path / file)]

    def far_site_is_trusted_by(context):
        with context.wrap_socket(dial(listen), server_hostname=HOST):
            return True

    write_certificates(tmp_path)
    listen, port = free_port(), free_port()
    with ExitStack() as stack:
        origin, relay = stack.enter_context(Origin(echo)), stack.enter_context(Relay(listen))
        serve = ["serve", "--listen", f"{HOST}:{listen}", "--allow", origin.address]
        connect = ["connect", relay.address, "--forward", f"{port}={origin.address}"]
        far = stack.enter_context(Site(*serve, *credentials("far"), "--allow-peer", "near"))
        near = stack.enter_context(Site(*connect, *credentials("near")))

        with open_echo(port) as client:
            renewed = write_certificates(tmp_path)
            wait_until(lambda: far_site_is_trusted_by(renewed), what="the new certificate")
            relay.cut()
            ping(client)

            (tmp_path / "far.crt").write_text("half a download")
            far.wait_for_log(r"(warning|error).*far\.crt")
            assert far_site_is_trusted_by(renewed)
            relay.cut()
            ping(client)
        far.check()
        near.check()
