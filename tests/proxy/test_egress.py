import asyncio
import socket
from dataclasses import replace

import pytest

from sendonce.protocol.wire.request import Cause, Origin, Request
from sendonce.proxy import egress
from sendonce.proxy.egress import Targets
from sendonce.proxy.errors import OpenError, SettingsError
from sendonce.proxy.settings.model import Peer
from sendonce.proxy.transport.proxy_header import proxy_header
from tests.proxy.direct import BASE, echo
from tests.rig.net import HOST, free_port, read_until_reset


async def failure(request, identity="test", **changes):
    with pytest.raises(OpenError) as caught:
        await Targets(replace(BASE, **changes)).dial(request, identity)
    return caught.value


@pytest.fixture
def resolve_to(monkeypatch):
    def resolve_to(*addresses):
        def getaddrinfo(*_):
            if not addresses:
                raise socket.gaierror(socket.EAI_NONAME, "unknown")
            return [(0, 0, 0, "", (address, 0)) for address in addresses]

        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)

    return resolve_to


async def test_a_refusal_names_the_rule_to_add_and_hides_the_address(serve):
    server = serve(echo)
    error = await failure(Request("localhost", server.port), allow=("*",))
    assert error.cause is Cause.NOT_ALLOWED
    assert f"--allow localhost:{server.port}" in str(error)
    assert HOST not in str(error)
    assert server.accepted == 0


async def test_a_peer_has_its_own_list(serve):
    request = Request(HOST, serve(echo).port)
    error = await failure(request, "branch", peers=(Peer("branch", allow=()),))
    assert error.cause is Cause.NOT_ALLOWED
    assert "own allow list" in str(error) and "--allow" not in str(error)


@pytest.mark.parametrize(
    "host", ["", "localhost\0x", "a..b", "x" * 255, "::1%lo", "a\r\nb", "\ud800"]
)
async def test_a_malformed_host_is_refused_in_one_line(host, resolve_to):
    resolve_to()
    error = await failure(Request(host, 80), allow=("*",))
    assert error.cause is Cause.NOT_ALLOWED
    assert str(error).isprintable() and "--allow" not in str(error)


async def test_causes(resolve_to):
    assert (await failure(Request(HOST, free_port()))).cause is Cause.REFUSED
    resolve_to()
    assert (await failure(Request("localhost", 80))).cause is Cause.UNKNOWN_HOST


async def test_each_dial_resolves_and_tries_only_the_checked_addresses(serve, resolve_to):
    server = serve(echo, port=free_port())
    barred = serve(echo, port=server.port, host="127.0.0.2")
    targets = Targets(replace(BASE, allow=("127.0.0.1:*", "127.0.0.3:*")))
    resolve_to("127.0.0.2", "127.0.0.3", HOST)
    connection = await targets.dial(Request("files.test", server.port), "test")
    assert connection.socket.getpeername()[0] == HOST
    connection.abort()
    resolve_to("127.0.0.2")
    with pytest.raises(OpenError, match="not allowed"):
        await targets.dial(Request("files.test", server.port), "test")
    assert barred.accepted == 0


async def test_a_silent_tls_target_times_out(serve, monkeypatch):
    monkeypatch.setattr(egress, "DIAL_TIMEOUT", 0.1)
    error = await failure(Request(HOST, serve(read_until_reset).port, tls=True))
    assert error.cause is Cause.TIMED_OUT


async def test_a_cancelled_dial_resets_its_connection():
    with socket.create_server((HOST, 0)) as listener:
        request = Request(HOST, listener.getsockname()[1], tls=True)
        dialling = asyncio.create_task(Targets(BASE).dial(request, "test"))
        sock, _ = await asyncio.to_thread(listener.accept)
    with sock:
        assert await asyncio.to_thread(sock.recv, 1) == b"\x16"
        dialling.cancel()
        await asyncio.to_thread(read_until_reset, sock)
    assert dialling.cancelled()


async def test_a_bad_update_leaves_the_old_rules(serve, tmp_path):
    targets = Targets(replace(BASE, allow=()))
    with pytest.raises(SettingsError):
        targets.update(replace(BASE, target_ca=tmp_path / "absent"))
    with pytest.raises(OpenError, match="not allowed"):
        await targets.dial(Request(HOST, serve(echo).port), "test")


def test_proxy_headers_for_ipv6_and_for_nonsense():
    mixed = proxy_header(Origin("::1", 1, "10.0.0.2", 2))
    addresses = bytes(15) + b"\1" + bytes(10) + b"\xff\xff\x0a\0\0\2"
    assert mixed[12:] == b"\x21\x21\0\x24" + addresses + b"\0\1\0\2"
    assert proxy_header(Origin("nonsense", 1, "", 2))[12:] == b"\x21\0\0\0"
