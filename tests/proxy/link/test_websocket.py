"""The WebSocket channel: sizes, pings, back-pressure, and what a gateway says when it closes."""

import asyncio
import gc
import os
import socket
import tracemalloc

import pytest
from aiohttp import WSMsgType

from sendonce.protocol.wire.limits import MAX_PACKET
from sendonce.proxy.errors import LinkError
from tests.proxy.trust.kit import Files, Hub, dialling, echo, on_uvloop, serving, until


@pytest.fixture
def login(tmp_path):
    return {"token_file": Files(tmp_path).token()}


class Idle(Hub):
    """Leaves its end of each link to the test."""

    async def handle(self, connection):
        self.admitted.append(connection)
        await asyncio.Event().wait()

    async def end(self):
        await until(lambda: self.admitted)
        return self.admitted[0]


@on_uvloop
async def test_packets_of_every_size_cross_and_a_ping_is_answered(login):
    async with serving(no_tls=True, **login) as hub, dialling(hub.port, tls=False, **login) as near:
        for size in (0, 1, 125, 126, 65535, 65536, MAX_PACKET):
            await echo(near, os.urandom(size))
        await near.messages.ping(b"there?")
        pong = await near.messages.receive(10)
        assert (pong.type, pong.data) == (WSMsgType.PONG, b"there?")


@pytest.mark.parametrize("closer", [0, 1])
@pytest.mark.parametrize(
    ("code", "reason", "told"),
    [
        (1000, b"", ""),
        (1001, b"", ", with WebSocket code 1001"),
        (1009, b"big\n\x1b[2J", r', with WebSocket code 1009 and the reason "big\n\x1b[2J"'),
        (4001, b"TOKEN is old", ', with WebSocket code 4001 and the reason "[secret] is old"'),
    ],
)
@on_uvloop
async def test_a_close_is_told_as_text_and_without_the_token(login, closer, code, reason, told):
    reason = reason.replace(b"TOKEN", login["token_file"].read_bytes().strip())
    async with (
        serving(Idle, no_tls=True, **login) as hub,
        dialling(hub.port, tls=False, **login) as near,
    ):
        ends = [near, await hub.end()]
        await ends.pop(closer).messages.send_frame(code.to_bytes(2) + reason, WSMsgType.CLOSE)
        with pytest.raises(LinkError) as caught:
            await ends[0].receive()
    assert str(caught.value) == f"the connection closed{told}"


@pytest.mark.parametrize("writer", [0, 1])
@on_uvloop
async def test_a_drain_waits_for_the_reader(tmp_path, writer):
    key = (Files(tmp_path).key(),)
    async with serving(Idle, key=key) as hub, dialling(hub.port, key=key) as near:
        ends = [near, await hub.end()]
        sender, reader = ends.pop(writer), ends[0]
        for end, option in ((sender, socket.SO_SNDBUF), (reader, socket.SO_RCVBUF)):
            end.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, option, 1 << 17)
        for _ in range(count := 40):
            await sender.send(bytes(MAX_PACKET))
        await sender.send(b"last")
        drained = asyncio.create_task(sender.drain())
        await reader.receive()
        assert not drained.done()
        for _ in range(count - 1):
            await reader.receive()
        assert await reader.receive() == b"last"
        await asyncio.wait_for(drained, 10)


@on_uvloop
async def test_packets_are_freed_without_the_cycle_collector(tmp_path):
    key, packet = (Files(tmp_path).key(),), os.urandom(MAX_PACKET)
    async with serving(key=key) as hub, dialling(hub.port, key=key) as near:
        gc.disable()
        tracemalloc.start()
        try:
            for _ in range(100):
                await echo(near, packet)
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
            gc.enable()
    assert held < 8 * MAX_PACKET
