"""A peer that passes a limit is refused, and nothing is allocated on its word alone."""

import tracemalloc
from contextlib import contextmanager
from uuid import uuid4

import msgspec
import pytest

from sendonce.protocol.budget import LINK_COST, SPARED
from sendonce.protocol.codec.block import Block, digest_of, name_of
from sendonce.protocol.control import MAX_WAITING_RESETS
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.session import OPEN_MARGIN, StreamCrashed
from sendonce.protocol.states import Event
from sendonce.protocol.wire.frame import ANSWER, CLOSES, FIN, frame_digest, literal_step
from sendonce.protocol.wire.hello import Hello, pack_hello, unpack_hello
from sendonce.protocol.wire.limits import (
    KIB,
    MAX_BLOCK,
    MAX_BODY,
    MAX_FRAME,
    MAX_PACKET,
    MAX_REPAIRS,
    MAX_SEGMENTS,
    MAX_STREAMS,
    MIB,
)
from sendonce.protocol.wire.messages import (
    Credit,
    Open,
    Opened,
    Ping,
    Repair,
    Reset,
    Rewind,
    Settled,
    Slice,
    pack,
    unpack,
)
from sendonce.protocol.wire.request import Cause, Request
from tests.protocol.forge import (
    HUGE,
    OFFENCES,
    STREAM,
    body,
    copy_op,
    in_packets,
    plain_body,
    whole,
)
from tests.protocol.harness import REQUEST, Pair


class Victim:
    """A site with one stream open, and a peer that says whatever it likes."""

    def __init__(self, budget=256 * MIB):
        self.site = Pair(budgets=(budget, budget)).far
        self.session, self.budget = self.site.session, self.site.budget
        self.heard()
        self.say(Open(STREAM, REQUEST))
        self.stream = self.session.streams[STREAM]
        self.receiver = self.stream.receiver

    def say(self, *messages):
        for packet in in_packets(list(messages)):
            # A copy has no spare room at its end, like a packet from a socket.
            self.take(bytes(memoryview(packet)))

    def take(self, packet):
        events = list(self.session.receive(packet, 0))
        assert not [it for it in events if isinstance(it, StreamCrashed)]

    def decode(self):
        self.site.work()

    def heard(self):
        packets = iter(self.site.send, None)
        return [message for packet in packets for message in unpack(packet)]

    def reply(self, data, stream=None):
        (stream or self.stream).send_pipeline.write(memoryview(data))
        self.site.work()


@contextmanager
def traced():
    """Gives a function that returns the bytes held now, and the most so far."""
    tracemalloc.start()
    try:
        yield tracemalloc.get_traced_memory
    finally:
        tracemalloc.stop()


def hello(**fields):
    return Hello(uuid4(), "site", bytes(16), bytes(16), **fields)


@pytest.mark.parametrize("offence", OFFENCES)
def test_an_offence_is_refused_cheaply_and_leaves_nothing_behind(offence):
    victim, (packets, reason) = Victim(), OFFENCES[offence]
    with traced() as memory, pytest.raises(ProtocolError, match=reason):
        most_used = 0
        try:
            for packet in packets:
                victim.take(packet)
                most_used = max(most_used, victim.budget.used)
                victim.decode()
        finally:
            assert memory()[1] < MIB + max(most_used, victim.budget.used)
    victim.stream.abort()
    assert victim.budget.used == 0


def test_a_peer_cannot_confirm_its_own_stream():
    with pytest.raises(ProtocolError, match="confirmed"):
        Victim().say(Opened(STREAM))


def test_no_common_version_names_both():
    with pytest.raises(ProtocolError, match=r"this site speaks \[1\] and the peer speaks \[7, 8\]"):
        unpack_hello(msgspec.msgpack.encode({"versions": [7, 8], "uuid": "of another shape"}))


def test_a_later_release_may_add_versions_features_and_fields():
    theirs = hello(versions=(1, 2), features=("new",))
    fields = msgspec.msgpack.decode(pack_hello(theirs)) | {"new": [1]}
    assert unpack_hello(msgspec.msgpack.encode(fields)) == theirs
    assert unpack(msgspec.msgpack.encode([[7, 5, "new"]])) == [Ping(5)]


@pytest.mark.parametrize(
    "packet",
    [
        b"",
        b"\xdf" + HUGE,
        b"\x81\xa8versions\xdd" + HUGE,
        b"\x81\xa1x" + b"\x91" * 200_000 + b"\0",
        pack_hello(hello(secret=bytes(33))),
        pack_hello(hello(features=("x",) * 65)),
    ],
    ids=["empty", "claimed fields", "claimed versions", "nested", "long secret", "many features"],
)
def test_a_malformed_hello_is_refused_cheaply(packet):
    with traced() as memory:
        with pytest.raises(ProtocolError, match="malformed hello"):
            unpack_hello(packet)
        assert memory()[1] < 64 * KIB


def test_streams_are_limited_at_both_ends():
    pair = Pair(budgets=(1024 * MIB, 1024 * MIB))
    opened = list(iter(lambda: pair.near.session.open(REQUEST), None))
    assert len(opened) == MAX_STREAMS - OPEN_MARGIN
    victim = Victim(1024 * MIB)
    victim.say(*[Open(STREAM + 2 * n, REQUEST) for n in range(1, MAX_STREAMS)])
    with pytest.raises(ProtocolError, match=f"more than {MAX_STREAMS} streams"):
        victim.say(Open(STREAM + 2 * MAX_STREAMS, REQUEST))


def test_a_stream_that_the_budget_cannot_afford_is_reset():
    victim = Victim(16 * MIB)
    victim.say(*[Open(STREAM + 2 * n, REQUEST) for n in range(1, 4000)])
    resets = victim.heard()
    assert {reset.cause for reset in resets} == {Cause.OVERLOADED}
    assert len(resets) + len(victim.session.streams) == 4000


def test_repairs_are_limited_for_each_sending_of_a_frame():
    victim = Victim()
    victim.reply(bytes(200))
    victim.heard()
    repairs = [Repair(STREAM, 0, [0])] * MAX_REPAIRS
    # A repeat may still be queued when the peer asks about the copy that was on its way.
    victim.say(*repairs, Rewind(STREAM, 0), *repairs)
    with pytest.raises(ProtocolError, match="more than 4 times"):
        victim.say(repairs[0])


def test_a_repair_must_name_segments_that_exist():
    victim = Victim()
    victim.reply(bytes(200))
    victim.heard()
    with pytest.raises(ProtocolError, match="segment that its frame does not have"):
        victim.say(Repair(STREAM, 0, [1]))


def test_nothing_may_follow_the_end_of_a_stream():
    victim = Victim()
    victim.say(whole(plain_body(b"", flags=FIN)))
    victim.decode()
    victim.receiver.queue.consumed(0)
    with pytest.raises(ProtocolError, match="more frames than it may"):
        victim.say(whole(plain_body(b"x", 1), 1))


def test_what_waits_for_a_peer_that_never_reads_fits_in_the_cost_of_its_link():
    victim = Victim(16 * MIB)
    victim.say(*[Open(STREAM + 2 * n, REQUEST) for n in range(1, 4000)])
    with traced() as memory, pytest.raises(ProtocolError, match="does not read"):
        for first in range(4000, 5000 + MAX_WAITING_RESETS, 500):
            victim.say(*[Open(STREAM + 2 * n, REQUEST) for n in range(first, first + 500)])
            victim.say(*map(Ping, range(500)), *[Credit(n, 0, 0) for n in range(500)])
            victim.session.ping(0)
            assert memory()[0] < LINK_COST // 2


def test_a_stream_that_is_reset_before_its_open_has_left_is_never_mentioned():
    pair = Pair()
    pair.settle()
    with traced() as memory:
        for _ in range(2000):
            stream = pair.near.session.open(REQUEST)
            stream.write(memoryview(b"short"))
            stream.abort()
        assert memory()[0] < 256 * KIB
    assert pair.near.send() is None


def test_messages_of_a_feature_that_the_peer_did_not_offer_are_refused():
    for message in (Credit(1, 1, 1), Settled(1)):
        with pytest.raises(ProtocolError, match="middle of a link"):
            list(Pair(features=()).far.session.receive(pack([message]), 0))


def test_streams_that_come_and_go_on_a_stuck_link_do_not_pile_up():
    victim = Victim()
    with traced() as memory:
        for id in range(5, 2005, 2):
            victim.say(Open(id, REQUEST))
            victim.reply(bytes(200), victim.session.streams[id])
            (stream := victim.session.streams[id]).receiver.drop()
            victim.say(Reset(id, 0, ""))
            stream.handle(Event.FLUSHED)
            victim.session.context.ready.clear()
        assert memory()[0] < 256 * KIB


@pytest.mark.parametrize("reason", ["\N{GRINNING FACE}" * 600, "\udc80"], ids=["wide", "surrogate"])
def test_any_reason_fits_in_a_packet(reason):
    victim = Victim()
    victim.say(*[Open(id, REQUEST) for id in range(5, 205, 2)])
    for stream in list(victim.session.streams.values()):
        stream.abort(Cause.ABORTED, reason)
    assert len(victim.site.send()) < 16 * KIB


@pytest.mark.parametrize("held_for_repair", [False, True])
def test_references_cannot_expand_far_past_a_frame(held_for_repair):
    victim = Victim()
    block = Block(name_of(data := bytes(MAX_BLOCK)), data)
    victim.site.put_block(block.name, data)
    steps = [1 if held_for_repair else block.name] + [block.name] * (MAX_SEGMENTS - 1)
    digest = frame_digest(0, 0, [digest_of(data)] * MAX_SEGMENTS)
    victim.say(whole(body(steps, flags=CLOSES, digest=digest)))
    victim.decode()
    assert victim.stream.readable() is None
    assert victim.budget.used < MAX_FRAME
    assert victim.heard() == [Repair(STREAM, 0, list(range(MAX_SEGMENTS)))]
    with pytest.raises(ProtocolError, match=f"more than {MAX_FRAME} bytes"):
        for place in range(9):
            answer = [literal_step(MAX_BLOCK) if n == place else None for n in range(MAX_SEGMENTS)]
            victim.say(whole(body(answer, data, ANSWER)))
            victim.decode()


def names(index, count):
    return list(range((1 << 63) + index * 1000, (1 << 63) + index * 1000 + count))


HOARDS = {
    "references": lambda n: [whole(body(names(n, MAX_SEGMENTS), flags=CLOSES), n)],
    "deltas": lambda n: [whole(body([(copy_op(1), names(n, 32))] * 32), n)],
    "tiny segments": lambda n: [whole(body([-3] * 127 + [1], b"xy" * 127), n)],
    "slices in padded packets": lambda n: [
        Slice(STREAM, 0, n, MAX_BODY, memoryview(b"x")),
        Slice(1, 0, 0, MAX_BODY, memoryview(bytes(100 * KIB))),
    ],
    "slices that are most of their packets": lambda n: [
        Slice(STREAM, 0, n * 16 * KIB, MAX_BODY, memoryview(bytes(16 * KIB))),
        Slice(1, 0, 0, MAX_BODY, memoryview(bytes(2 * KIB))),
    ],
}


@pytest.mark.parametrize("hoard", HOARDS)
def test_what_a_peer_makes_us_hold_is_charged(hoard):
    victim = Victim()
    with traced() as memory:
        for count in range(60):
            victim.say(*HOARDS[hoard](count))
            victim.decode()
        assert 0 < memory()[0] < victim.budget.used + 16 * KIB


def test_answers_that_wait_to_be_decoded_stay_charged():
    victim = Victim()
    victim.say(whole(body([1, 2], flags=CLOSES)))
    victim.decode()
    for _ in range(10):
        victim.say(whole(body([literal_step(MAX_BLOCK), None], bytes(MAX_BLOCK), ANSWER)))
    assert victim.budget.used > 10 * MAX_BLOCK


def test_a_peer_that_ignores_the_window_stays_within_the_budget():
    victim = Victim(16 * MIB)
    with traced() as memory:
        for index in range(100):
            victim.say(whole(plain_body(bytes(200 * KIB), index), index))
            victim.decode()
        assert memory()[1] < victim.budget.receiving.size + SPARED + 4 * MAX_PACKET
    assert victim.receiver.queue.dropped


def test_the_longest_request_is_accepted():
    message = Open(STREAM, Request("x" * 255, 65535))
    assert unpack(pack([message])) == [message]
