import asyncio
import logging
import os
import socket
import ssl
from ipaddress import ip_network

import pytest

from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.wire.limits import MAX_PACKET
from sendonce.proxy.errors import LinkError, StartError
from sendonce.proxy.link import listen
from sendonce.proxy.link.handshake import MAX_REQUEST
from sendonce.proxy.link.handshake_slots import HandshakeSlots
from sendonce.proxy.settings.model import Address
from tests.proxy.trust.kit import (
    LOOPBACK,
    Files,
    Hub,
    dialling,
    echo,
    on_uvloop,
    serve_settings,
    serving,
    until,
)
from tests.rig.net import PATIENCE


@pytest.fixture
def key(tmp_path):
    return (Files(tmp_path).key(),)


@pytest.fixture
def token(tmp_path):
    return Files(tmp_path).token()


async def exchange(port, data):
    """Send bytes, and return all that comes back before the listener hangs up."""
    reader, writer = await asyncio.open_connection(LOOPBACK, port)
    writer.write(data)
    try:
        return await asyncio.wait_for(reader.read(), PATIENCE)
    except ConnectionResetError:
        return b""
    finally:
        writer.close()


@on_uvloop
async def test_both_ends_are_set_up_for_the_link(key):
    async with serving(key=key) as hub, dialling(hub.port, key=key) as near:
        await echo(near, os.urandom(MAX_PACKET))
        far = hub.admitted[0]
        assert (near.dialled, far.dialled, far.remote) == (True, False, LOOPBACK)
        for end in (near, far):
            assert end.encrypted
            assert end.transport.get_extra_info("ssl_object").version() == "TLSv1.3"
            sock = end.transport.get_extra_info("socket")
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert not near.transport.get_extra_info("ssl_object").session.has_ticket


@pytest.mark.parametrize("sender", [0, 1])
@on_uvloop
async def test_an_oversized_message_ends_the_link(key, sender):
    async with serving(key=key) as hub, dialling(hub.port, key=key) as near:
        await echo(near)
        await (near, hub.admitted[0])[sender].send(bytes(MAX_PACKET + 1))
        with pytest.raises((LinkError, ProtocolError), match=("closed", "exceeds limit")[sender]):
            await asyncio.wait_for(near.receive(), PATIENCE)


@on_uvloop
async def test_the_last_message_arrives_and_nothing_is_left(key):
    class Brief(Hub):
        async def handle(self, connection):
            await connection.send(b"goodbye")

    tasks = asyncio.all_tasks()
    async with serving(Brief, key=key) as hub:
        async with dialling(hub.port, key=key) as near:
            assert await asyncio.wait_for(near.receive(), PATIENCE) == b"goodbye"
            with pytest.raises(LinkError, match="closed"):
                await asyncio.wait_for(near.receive(), PATIENCE)
        await until(lambda: asyncio.all_tasks() == tasks)


@on_uvloop
async def test_both_ends_leave_a_frozen_link_promptly(key):
    async with serving(key=key) as hub, asyncio.timeout(4), dialling(hub.port, key=key) as near:
        await echo(near)
        for end in (near, hub.admitted[0]):
            end.transport.pause_reading()
            end.transport.write(bytes(16 << 20))
        await hub.listener.close()
    assert near.transport.is_closing()
    assert hub.admitted[0].transport.is_closing()


@on_uvloop
async def test_stop_accepting_keeps_open_links(key):
    async with serving(key=key) as hub, dialling(hub.port, key=key) as near:
        await echo(near)
        hub.listener.stop_accepting()
        assert "connection refused" in await hub.refusal(key=key)
        await echo(near)


@on_uvloop
async def test_a_port_in_use_is_named(key):
    async with serving(key=key) as hub:
        second = Hub(serve_settings(key=key, listen=Address(LOOPBACK, hub.port)))
        with pytest.raises(StartError, match=f"{hub.port}.*in use"):
            await second.listener.start()


@on_uvloop
async def test_source_ranges_apply_and_repeats_log_once(key, caplog):
    async with serving(key=key, link_from=(ip_network("10.0.0.0/8"),)) as hub:
        for _ in range(3):
            assert "--link-from" in await hub.refusal(key=key)
        assert caplog.text.count("outside --link-from") == 1
        hub.listener.update(serve_settings(key=key, link_from=(ip_network("127.0.0.0/8"),)))
        assert await hub.identities(key=key) == ("", "")


@on_uvloop
async def test_probes_stay_quiet(token, caplog):
    async with serving(no_tls=True, token_file=token) as hub:
        socket.create_connection((LOOPBACK, hub.port)).close()
        assert b" 200 " in await exchange(hub.port, b"GET / HTTP/1.1\r\nHost: hub\r\n\r\n")
        assert b" 426 " in await exchange(hub.port, b"GET /link HTTP/1.1\r\nHost: hub\r\n\r\n")
    assert not caplog.records


@on_uvloop
async def test_bad_requests_are_refused_without_being_quoted(token, caplog):
    caplog.set_level(logging.DEBUG)
    secret = token.read_bytes().strip()
    start = b"GET / HTTP/1.1\r\nHost: hub\r\n"
    bearer, upgrade = b"Authorization: Bearer %s\r\n" % secret, b"Upgrade: websocket\r\n"
    async with serving(no_tls=True, token_file=token) as hub:
        for status, request in [
            (b" 401 ", start + upgrade + b"\r\n"),
            (b" 401 ", start + upgrade + b"Authorization: Bearer \xff\r\n\r\n"),
            (b" 426 ", start + bearer + b"\r\n"),
            (b" 400 ", start + secret + b"\r\n\r\n"),
            (b" 400 ", start + bearer.replace(b"\r", b"\x01\r") + b"\r\n"),
            (b" 431 ", start + b"X: %s\r\n" % (b"x" * 1000) * 17),
            (b" 431 ", start + b"X: " + b"x" * MAX_REQUEST),
        ]:
            assert status in (answer := await exchange(hub.port, request))
            assert secret not in answer
        assert b" 101 " not in await exchange(hub.port, start + bearer + upgrade + b"\r\n")
        assert not hub.admitted
    assert "Upgrade and Connection headers" in caplog.text
    assert secret.decode() not in caplog.text


@on_uvloop
async def test_a_mismatch_over_tls_is_explained(key, token, caplog):
    async with serving(key=key) as secure, serving(no_tls=True, token_file=token) as plain:
        assert "wss://" in await secure.refusal(tls=False, token_file=token)
        await plain.refusal(key=key)
        old = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        old.maximum_version = ssl.TLSVersion.TLSv1_2
        with pytest.raises((ssl.SSLError, ConnectionError)):
            await asyncio.open_connection(LOOPBACK, secure.port, ssl=old)
        for words in ("does not speak TLS;", "this site has --no-tls", "TLS 1.3"):
            await until(lambda words=words: words in caplog.text)


@on_uvloop
async def test_unfinished_handshakes_time_out_but_links_do_not(key, monkeypatch, caplog):
    async with serving(key=key) as hub:
        monkeypatch.setattr(listen, "HANDSHAKE_TIMEOUT", 3)
        async with dialling(hub.port, key=key) as near:
            stalled = await asyncio.gather(exchange(hub.port, b""), exchange(hub.port, b"\x16"))
            assert stalled == [b"", b""]
            await echo(near)
    assert caplog.text.count("did not finish") == 1


@pytest.mark.parametrize(("limit", "sent"), [("MAX_SILENT", b""), ("MAX_HANDSHAKES", b"\x16")])
@on_uvloop
async def test_a_peer_gets_through_a_full_lobby(key, monkeypatch, limit, sent):
    monkeypatch.setattr(listen, limit, 4)
    async with serving(key=key) as hub, dialling(hub.port, key=key) as earlier:
        idlers = [asyncio.create_task(exchange(hub.port, sent)) for _ in range(20)]
        await until(lambda: sum(idler.done() for idler in idlers) == 16)
        assert await hub.identities(key=key) == ("", "")
        await echo(earlier)
        hub.listener.stop_accepting()
        assert await asyncio.gather(*idlers) == [b""] * 20


@on_uvloop
async def test_the_busiest_source_loses_its_place_first():
    lobby = HandshakeSlots(3)
    hosts = ["192.0.2.1", *(f"2001:db8::{n}" for n in range(1, 6))]
    tasks = [asyncio.create_task(asyncio.Event().wait()) for _ in hosts]
    for task, host in zip(tasks, hosts, strict=True):
        lobby.enter(task, host)
    assert [task.cancelling() for task in tasks] == [0, 1, 1, 1, 0, 0]
