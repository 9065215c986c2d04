"""The splitter gives each stream exactly its body, however the connection's bytes are read."""

import random
from collections import defaultdict

import pytest

from sendonce.protocol.framing.holes import keep, left_over, put_back
from sendonce.protocol.framing.http2 import SEARCHED, WHOLE, StreamSplitter
from sendonce.protocol.wire.limits import MAX_HOLES
from tests.packed import http2_frame, in_http2_frames

OPENINGS = [b"", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"HTTP/1.1 101 Switching Protocols\r\n\r\n"]


@pytest.mark.parametrize("seed", range(60))
def test_each_body_is_found_and_put_back(seed):
    chance = random.Random(seed)
    bodies = {1 + 2 * it: chance.randbytes(chance.randint(1, 3000)) for it in range(4)}
    options = {"size": chance.choice([7, 500]), "padding": chance.choice([0, 1, 255]), "seed": seed}
    rest = chance.choice(OPENINGS) + in_http2_frames(*bodies.values(), **options)
    splitter, found = StreamSplitter(), defaultdict(bytes)
    while rest:
        size = chance.choice([1, 2, 9, 10, 700])
        data, rest = rest[:size], rest[size:]
        split = splitter.split(data)
        kept = [(keep(data, holes), holes) for holes in split.values()]
        assert put_back(kept, left_over(data, list(split.values())), len(data)) == data
        for stream, (part, _) in zip(split, kept, strict=True):
            found[stream] += part
    found.pop(WHOLE, None)
    assert found == bodies


def test_frames_deep_inside_other_data_are_left_alone():
    splitter = StreamSplitter()
    assert splitter.split(bytes(SEARCHED) + b"\r\n\r\n" + in_http2_frames(b"body")) == {WHOLE: []}
    assert splitter.split(in_http2_frames(b"body")) == {WHOLE: []}


def test_a_flood_of_tiny_frames_is_not_followed():
    splitter, tiny = StreamSplitter(), http2_frame(0, 0, 1, b"a")
    assert list(splitter.split(in_http2_frames(b"body"))) == [1]
    assert splitter.split(tiny * MAX_HOLES) == splitter.split(tiny) == {WHOLE: []}
