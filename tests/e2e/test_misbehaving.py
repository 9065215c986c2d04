"""An authenticated peer that breaks the rules loses its link, and nobody else notices."""

import asyncio
import os
import re
from contextlib import asynccontextmanager
from pathlib import Path
from uuid import uuid4

import pytest
from msgspec.structs import replace

from sendonce.protocol.wire.hello import (
    INNER_REPAIR,
    TRACKS,
    UNPACK,
    Hello,
    pack_hello,
    unpack_hello,
)
from sendonce.protocol.wire.limits import MAX_PACKET, MAX_REPAIRS
from sendonce.protocol.wire.messages import Close, Open, Ping, Repair, Slice, Sync, pack, unpack
from sendonce.protocol.wire.request import Request
from sendonce.proxy.errors import LinkError
from tests.e2e.conversations import open_echo, pass_on
from tests.protocol.forge import OFFENCES, STREAM, plain_body, whole
from tests.proxy.trust.kit import dialling
from tests.rig import HOST, Pair, echo, noise
from tests.rig.net import PATIENCE


@pytest.fixture(scope="module")
def sites():
    with Pair(echo, serve=["--resume-timeout", "5s"], link=False) as pair:
        yield pair


@pytest.fixture
def pair(sites):
    """With a healthy stream that is open before the offence, and must work after it."""
    with open_echo(sites.port) as healthy:
        yield sites
        pass_on(healthy, healthy, noise(100_000))
    assert "link down" not in sites.near.log


class FakePeer:
    def __init__(self, pair):
        self.pair = pair
        name = f"fake-{uuid4().hex[:8]}"
        self.hello = Hello(uuid4(), name, os.urandom(16), os.urandom(16), os.urandom(32))

    @asynccontextmanager
    async def dialled(self):
        async with dialling(self.pair.listen, key=(Path(self.pair.key),)) as connection:
            self.socket = connection
            unpack_hello(await asyncio.wait_for(self.socket.receive(), PATIENCE))
            yield

    @asynccontextmanager
    async def linked(self, streams=()):
        """Gives the site's Sync."""
        async with self.dialled():
            await self.send(pack_hello(self.hello))
            theirs = await self.hear(Sync)
            await self.send(pack([Sync(theirs.resumed, 0, list(streams))]))
            yield theirs

    async def send(self, *packets):
        for packet in packets:
            await self.socket.send(packet)

    async def open(self):
        await self.send(pack([Open(STREAM, Request(HOST, self.pair.origin.port))]))

    async def hear(self, kind):
        while True:
            for message in unpack(await asyncio.wait_for(self.socket.receive(), PATIENCE)):
                if isinstance(message, kind):
                    return message

    async def expect_end(self):
        with pytest.raises(LinkError):
            await self.hear(type(None))

    async def expect_close(self, reason):
        assert re.search(reason, (await self.hear(Close)).reason)
        await self.expect_end()

    async def expect_log(self, reason):
        pattern = f"link down with {self.hello.name} .*protocol error: .*{reason}"
        await asyncio.to_thread(self.pair.far.wait_for_log, pattern)


async def test_each_offence_closes_its_link_with_the_reason(pair):
    for packets, reason in OFFENCES.values():
        peer = FakePeer(pair)
        peer.hello = replace(peer.hello, features=(UNPACK, TRACKS, INNER_REPAIR))
        async with peer.linked():
            await peer.open()
            await peer.send(*packets)
            await peer.expect_close(reason)
        await peer.expect_log(reason)


async def test_too_many_repairs(pair):
    peer = FakePeer(pair)
    async with peer.linked():
        await peer.open()
        await peer.send(pack([whole(plain_body(b"echo this"))]))
        await peer.hear(Slice)
        await peer.send(pack([Repair(STREAM, 0, [0])] * (MAX_REPAIRS + 1)))
        await peer.expect_close("asked for more than 4 times")


async def test_a_packet_over_the_limit(pair):
    peer = FakePeer(pair)
    async with peer.linked():
        await peer.send(bytes(MAX_PACKET + 1))
        await peer.expect_log("bad WebSocket message.*exceeds limit")


async def test_a_text_message(pair):
    peer = FakePeer(pair)
    async with peer.linked():
        await peer.socket.messages.send_str("hello")
        await peer.expect_close("only binary")


async def test_bad_hellos(pair):
    peer = FakePeer(pair)
    good = pack_hello(peer.hello)
    for packets, reason in [
        ([pack_hello(replace(peer.hello, versions=(9,)))], r"speaks \[1\] and .* speaks \[9\]"),
        ([pack_hello(replace(peer.hello, secret=b""))], "no secret"),
        ([good[:-3]], "malformed hello"),
        ([good, pack([Ping(0)])], "not followed by a Sync"),
    ]:
        async with peer.dialled():
            await peer.send(*packets)
            await peer.expect_close(reason)


async def test_only_the_right_secret_resumes(pair):
    owner, thief = FakePeer(pair), FakePeer(pair)
    thief.hello = replace(owner.hello, secret=os.urandom(32))
    async with owner.linked():
        await owner.open()
        await owner.send(pack([whole(plain_body(b"private"))]))
        await owner.hear(Slice)
        async with thief.linked([(STREAM, 0)]) as theirs:
            assert theirs == Sync(False, 0, [])
            await thief.send(pack([Repair(STREAM, 0, [0])]))
            await thief.expect_close("never opened")
    async with owner.linked([(STREAM, 0)]) as theirs:
        assert theirs == Sync(True, STREAM, [(STREAM, 1)])
        assert bytes((await owner.hear(Slice)).data).endswith(b"private")
    async with owner.linked([(STREAM, 99)]):
        await owner.expect_close("never sent")
