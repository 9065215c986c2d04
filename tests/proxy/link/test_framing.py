"""WebSocket framing, against the standard's rules and against aiohttp's own client."""

import random
from itertools import pairwise

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.wire.limits import MAX_PACKET
from sendonce.proxy.link.framing import BINARY, CONTINUATION, PING, FrameReader, make_frame
from tests.proxy.trust.kit import LOOPBACK, on_uvloop, serving

SIZES = [0, 1, 125, 126, 65535, 65536, MAX_PACKET]


def read_all(data, cuts=()):
    reader, messages = FrameReader(), []
    for start, end in pairwise([0, *sorted(cuts), len(data)]):
        rest = memoryview(data)[start:end]
        while rest:
            rest, opcode, payload = reader.read(rest)
            if payload is not None:
                messages.append((opcode, payload))
    return messages


def unfinished(opcode, payload):
    frame = make_frame(opcode, payload, masked=False)
    frame[0] &= 0x7F
    return frame


@given(st.lists(st.tuples(st.sampled_from(SIZES), st.booleans()), max_size=4), st.randoms())
def test_messages_survive_any_cuts(kinds, chance):
    messages, data, cuts = [], b"", []
    for size, masked in kinds:
        messages.append((BINARY, random.Random(size).randbytes(size)))
        cuts += [len(data) + chance.randrange(16) for _ in range(3)]
        data += make_frame(*messages[-1], masked)
    assert read_all(data, [min(cut, len(data)) for cut in cuts]) == messages


def test_fragments_are_joined_around_a_ping():
    data = unfinished(BINARY, b"") + unfinished(CONTINUATION, b"one ")
    data += make_frame(PING, b"?", True) + make_frame(CONTINUATION, b"two", True)
    data += make_frame(BINARY, b"next", False)
    assert read_all(data) == [(PING, b"?"), (BINARY, b"one two"), (BINARY, b"next")]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x82\x7f" + bytes([255] * 8), "exceeds limit"),
        (unfinished(BINARY, bytes(MAX_PACKET)) + b"\x80\x01", "exceeds limit"),
        (b"\x80\x00", "out of place"),
        (unfinished(BINARY, b"") + b"\x82\x00", "out of place"),
        (b"\xc2\x00", "out of place"),
        (b"\x09\x00", "long or split"),
        (b"\x89\x7e\x00\x7e", "long or split"),
    ],
    ids=["huge", "fragments", "no start", "two starts", "compressed", "split ping", "long ping"],
)
def test_a_bad_frame_is_refused_at_its_header(data, reason):
    with pytest.raises(ProtocolError, match=reason):
        read_all(data)


@on_uvloop
async def test_another_implementation_is_understood(tmp_path):
    (token := tmp_path / "token").write_text(secret := "t" * 40)
    async with serving(no_tls=True, token_file=token) as hub, aiohttp.ClientSession() as session:
        url, headers = f"ws://{LOOPBACK}:{hub.port}", {"Authorization": f"Bearer {secret}"}
        async with session.ws_connect(url, headers=headers, autoping=False) as theirs:
            for size in SIZES:
                await theirs.send_bytes(data := random.Random(size).randbytes(size))
                assert await theirs.receive_bytes(timeout=10) == data
            await theirs.ping(b"there?")
            pong = await theirs.receive(10)
            assert (pong.type, pong.data) == (aiohttp.WSMsgType.PONG, b"there?")
        assert theirs.close_code == 1000
