"""Short frames skip the codec, and must not differ from any other frame in what they do."""

import random

import pytest

from sendonce.protocol.codec.body import Body
from sendonce.protocol.codec.chunker import split
from sendonce.protocol.codec.short import MAX_SHORT, short_body, short_literal
from sendonce.protocol.wire.frame import CONTINUES, FIN, UNCACHED
from sendonce.protocol.wire.messages import Ack, unpack
from tests.protocol.harness import Pair


@pytest.mark.parametrize("flags", [0, CONTINUES, UNCACHED])
def test_a_short_body_is_an_ordinary_body(flags):
    for size in range(1, MAX_SHORT + 1):
        data = random.Random(size).randbytes(size)
        body = short_body(7, flags, data)
        assert (Body(body).flags, Body(body).literals()) == (flags, data)
        assert short_literal(7, memoryview(body)) == data


def test_anything_else_is_left_to_the_decoder():
    body = short_body(7, 0, b"keystroke")
    assert short_literal(8, body) is None
    assert short_literal(7, short_body(7, FIN, b"keystroke")) is None
    for at in range(len(body)):
        assert short_literal(7, body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :]) is None


def test_short_writes_teach_both_caches_the_usual_blocks():
    pair, data = Pair(), random.Random(1).randbytes(120_000)
    end = pair.open(data).ends[0]
    while end.write(100):
        pair.near.work()
        pair.near.send()
        pair.far.deliver()
    pair.finish()
    blocks = split(data)[0]
    assert len(blocks) > 1
    for site in pair.sites:
        assert [site.blocks.peek(it.name).data for it in blocks] == [it.data for it in blocks]


def test_their_acknowledgements_travel_together():
    pair, acks = Pair(), 0
    end = pair.open(bytes(1000), bytes(0)).ends[0]
    for _ in range(50):
        pair.now += 0.001
        end.write(10)
        pair.near.send()
        pair.far.deliver()
        acks += sum(isinstance(it, Ack) for it in unpack(pair.far.send() or b"\x90"))
    assert 2 <= acks <= 5
    pair.finish()
