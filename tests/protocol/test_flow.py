"""Slow and paused readers, slow links, and fairness between streams."""

import random

import pytest

from sendonce.protocol.link_speed import LinkSpeed
from sendonce.protocol.receive.queue import READ_AHEAD
from sendonce.protocol.send.frame_size import FIRST_SIZE, MIN_SIZE, FrameSize
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.limits import KIB, MAX_FRAME, MIB
from sendonce.protocol.wire.messages import Open, Slice, unpack
from tests.protocol.harness import RAW, Pair
from tests.protocol.timed import TimedLink

both_ways = pytest.mark.parametrize("features", [("credit",), ()], ids=["credit", "no credit"])


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def slices(packet):
    return [message for message in unpack(packet) if isinstance(message, Slice)]


def all_read(flows):
    return lambda: all(flow.ended for flow in flows)


def test_slow_readers_cost_the_link_each_byte_once():
    pair = Pair(budgets=(256 * MIB, 16 * MIB))
    link = TimedLink(pair, 100 * MIB, 0.04)
    flows = [pair.open(bytes(2 * MIB), request=RAW).up for _ in range(24)]
    link.paces = dict.fromkeys(flows, 400 * KIB)
    assert link.run(until=all_read(flows)) < 1.1 * 2 * MIB / (400 * KIB)
    assert pair.near.sent < 1.01 * 48 * MIB
    assert not pair.far.faults.repairs


@both_ways
@pytest.mark.parametrize("pace", [MIB, 10 * MIB])
def test_a_window_follows_its_readers_pace_and_keeps_it_supplied(pace, features):
    pair = Pair(features=features)
    link = TimedLink(pair, 20 * MIB, 0.2)
    flow = pair.open(bytes(10 * pace + 8 * MIB), request=RAW).up
    link.paces[flow] = pace
    link.run(7)
    before, link.most_held = flow.read, 0
    link.run(3)
    assert flow.read - before > 0.9 * 3 * pace
    assert link.most_held < (READ_AHEAD if features else 2 * MAX_FRAME) + MAX_FRAME + 0.5 * pace


@both_ways
def test_a_reader_that_pauses_is_left_about_what_was_on_its_way(features):
    pair = Pair(features=features)
    link = TimedLink(pair, 20 * MIB, 0.1)
    flow = pair.open(bytes(100 * MIB), request=RAW).up
    link.run(1)
    flow.stalled = True
    link.run(3)
    assert flow.written - flow.read < 10 * MIB
    flow.stalled, before = False, flow.read
    link.run(1)
    assert flow.read - before > 18 * MIB


def test_paused_readers_leave_a_new_stream_what_a_socket_holds():
    pair, data = Pair(budgets=(16 * MIB, 16 * MIB), socket_size=64 * KIB), bytes(8 * MIB)
    for _ in range(60):
        pair.open(data, request=RAW).up.stalled = True
        pair.settle()
        pair.tick()
        pair.tick()
    pair.settle()
    flow = pair.open(data, request=RAW).up
    assert len(data) / pair.settle() > 100 * KIB
    assert flow.ended == FIN
    for flow in pair.flows:
        flow.stalled = False
    pair.finish()
    assert pair.near.sent < 1.01 * 61 * len(data)


def test_a_reader_that_is_only_slow_is_not_parked():
    pair = Pair()
    link = TimedLink(pair, 20 * MIB, 0.04)
    conversation = pair.open(bytes(20 * MIB), request=RAW)
    link.paces[conversation.up] = 20 * KIB
    link.run(0.1)
    link.run(5, until=lambda: conversation.ends[1].receiver.queue.parked)
    assert conversation.up.read > 90 * KIB


def test_a_parked_stream_gets_no_more_until_its_reader_is_back():
    pair = Pair(budgets=(2 * MIB, 2 * MIB))
    flow = pair.open(bytes(8 * MIB), request=RAW).up
    flow.stalled = True
    pair.settle()
    written = flow.written
    pair.tick()
    pair.tick()
    pair.settle()
    assert (pair.far.budget.used, flow.written) == (0, written)
    flow.stalled = False
    pair.finish()


@pytest.mark.parametrize("known", [0, 4 * MIB], ids=["new", "after a repeat"])
def test_on_a_slow_link_a_reader_never_waits_long_for_a_frame(known):
    pair, old = Pair(), noise(known, 1)
    pair.transfer(old)
    pair.reconnect()
    link = TimedLink(pair, 64 * KIB, 0.1, step=0.05)
    flow = pair.open(old + noise(1200 * KIB)).up
    assert link.run(until=all_read([flow])) < 1.1 * 1200 / 64
    assert link.longest_silence < (6 if known else 1.5)


def test_frames_grow_on_a_fast_link_and_shrink_only_while_a_slow_one_is_full():
    size = FrameSize(LinkSpeed())
    assert size.for_one_of(1) == FIRST_SIZE
    size.note_packet(MIB, False, 10)
    assert (size.for_one_of(1), size.for_one_of(4)) == (MIB // 2, MIB // 8)
    size.note_packet(9 * MIB, False, 10.1)
    for tenth in range(20):
        size.note_packet(10 * KIB, False, 11 + tenth / 10)
    assert size.for_one_of(1) == MAX_FRAME
    for tenth in range(20):
        size.note_packet(10 * KIB, True, 13 + tenth / 10)
    assert size.for_one_of(1) == pytest.approx(50 * KIB, rel=0.05)
    assert size.for_one_of(100) == MIN_SIZE


def test_busy_streams_share_the_link_evenly():
    pair = Pair()
    for seed in range(3):
        pair.open(bytes([seed]) * 8 * MIB, request=RAW)
    sent = dict.fromkeys(pair.by_id, 0)
    while sum(sent.values()) < 12 * MIB:
        pair.near.prepare()
        for piece in slices(pair.near.send(64 * KIB)):
            sent[piece.stream] += len(piece.data)
        assert max(sent.values()) - min(sent.values()) <= MAX_FRAME + KIB


def test_a_keystroke_does_not_wait_for_a_large_frame():
    pair = Pair()
    pair.open(bytes(4 * MIB), request=RAW)
    pair.near.prepare()
    pair.near.send(16 * KIB)
    id = pair.open(b"k").ends[0].stream.id
    pair.near.prepare()
    assert id in [piece.stream for _ in range(3) for piece in slices(pair.near.send(16 * KIB))]


def test_no_slice_overtakes_the_open_of_its_stream():
    pair, opened = Pair(), set()
    for _ in range(100):
        pair.open(b"data")
    pair.near.prepare()
    for packet in iter(pair.near.send, None):
        for message in unpack(packet):
            if isinstance(message, Open):
                opened.add(message.stream)
            elif isinstance(message, Slice):
                assert message.stream in opened
    assert len(opened) == 100


def test_a_block_that_stays_open_is_closed_to_free_its_memory():
    pair = Pair()
    conversation = pair.open(noise(5 * KIB))
    conversation.up.ending = 0
    for seconds, held in ((0, 5 * KIB), (0, 5 * KIB), (9, 5 * KIB), (2, 0)):
        pair.settle()
        pair.tick(seconds)
        pair.settle()
        # The sender keeps the name of the closed block for a while.
        assert [site.budget.used for site in pair.sites] == [held, held]
    for seconds in (1, 11):
        pair.tick(seconds)
    assert pair.near.budget.used == 0


def test_compressing_never_raises_what_a_frame_is_charged():
    pair = Pair()
    end = pair.open(noise(200)).ends[0]
    end.write()
    before = pair.near.budget.sending.used
    pair.near.work()
    assert pair.near.budget.sending.used <= before


@pytest.mark.parametrize(("short_by", "counts"), [(KIB, [2]), (KIB + 1, [1, 1])])
def test_the_last_few_bytes_of_a_body_get_no_packet_of_their_own(short_by, counts):
    pair = Pair()
    pair.open(noise(20 * KIB), request=RAW)
    pair.near.prepare()
    (first,) = slices(pair.near.send(KIB))
    rest = iter(lambda: pair.near.send(first.total - KIB - short_by), None)
    of_the_body = [sum(it.index == first.index for it in slices(packet)) for packet in rest]
    assert list(filter(None, of_the_body)) == counts
