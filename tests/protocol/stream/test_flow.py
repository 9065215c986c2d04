"""Windows, shares of the budget, and fairness between streams."""

import random

import pytest

from sendonce.protocol.budget import ABSORBED, FREE_STREAMS, MIN_SHARE, Budget
from sendonce.protocol.stream.window import MIN_WINDOW, Window
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.limits import KIB, MAX_FRAME, MAX_WINDOW, MIB
from sendonce.protocol.wire.messages import Open, Slice, unpack
from sendonce.protocol.wire.request import Request
from tests.protocol.harness import Pair

RAW = Request("target", 80, dedup=False, compress=False)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def slices(packet):
    return [message for message in unpack(packet) if isinstance(message, Slice)]


@pytest.mark.parametrize("budget", [256 * MIB, 224 * MIB])
def test_a_new_stream_sends_64_mib_in_its_first_flight_and_each_round_trip(budget):
    pair = Pair(budgets=(budget, budget))
    for site in pair.sites:
        site.admit_links(1)
    flow = pair.open(bytes(200 * MIB)).up
    for trips in (1, 2, 3):
        pair.round_trip()
        assert flow.read >= trips * 64 * MIB
    pair.finish()
    assert not pair.far.faults.repairs


def test_stalled_streams_leave_a_share_for_a_new_one():
    pair, data = Pair(budgets=(32 * MIB, 32 * MIB)), bytes(32 * MIB)
    for _ in range(50):
        pair.open(data, request=RAW).up.stalled = True
        pair.settle()
    assert pair.near.budget.sending.used > pair.near.budget.sending.size * 3 // 4
    flow = pair.open(noise(MIB)).up
    assert MIB / pair.settle() > 2 * MIN_SHARE
    assert flow.ended == FIN


def test_a_stream_that_moves_earns_a_wide_window_beside_stalled_ones():
    budget = Budget(32 * MIB)
    budget.sending.used = budget.sending.size * 7 // 8
    assert budget.share(0, ABSORBED) < 64 * KIB
    assert budget.share(0, 8 * MIB) > MIB


def test_buffers_come_out_of_the_pools_and_go_back():
    budget = Budget(32 * MIB)
    before = budget.sending.size
    assert budget.admit(buffers=16 * MIB) and budget.sending.size == before // 2
    assert not budget.admit(buffers=16 * MIB)
    assert budget.admit(buffers=-16 * MIB) and budget.sending.size == before


def test_more_links_and_streams_never_take_the_last_of_the_sending_pool():
    budget = Budget(64 * MIB)
    budget.sending.used = budget.sending.size * 7 // 8
    assert budget.admit(streams=FREE_STREAMS)
    while budget.admit(streams=100) or budget.admit(links=1):
        assert budget.share(0, 0) > 0
        assert budget.receiving.size >= budget.size // 16
    assert budget.sending.size < 40 * MIB


def test_the_window_narrows_for_a_slow_reader_and_follows_its_pace():
    window = Window()
    assert window.size(False, 0, 0, 0.1) == MAX_WINDOW
    assert window.size(True, 9 * MIB, 0, 0.1) == MIN_WINDOW
    assert window.size(True, 4 * MIB, 0.05, 0.1) == MIN_WINDOW + 12 * MIB
    assert window.size(True, 0, 10, 0.1) == MIN_WINDOW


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
            assert message.stream in opened
    assert len(opened) == 100


def test_a_dropped_stream_comes_back_while_stalled_ones_nearly_fill_the_pool():
    pair = Pair(budgets=(256 * MIB, 16 * MIB))
    conversation = pair.open(bytes(100), request=RAW)
    conversation.up.stalled = True
    pair.open(bytes(3800 * KIB), request=RAW).up.stalled = True
    pair.settle()
    conversation.ends[1].receiver.drop()
    pool = pair.far.budget.receiving
    assert 0 < pool.free < pool.size // 8
    conversation.up.stalled = False
    pair.settle(limit=10)
    assert conversation.up.ended == FIN


def test_frames_get_through_a_receiving_pool_that_is_no_larger_than_one():
    pair = Pair(budgets=(256 * MIB, 16 * MIB))
    assert pair.far.admit_links(12)
    assert pair.far.budget.receiving.size <= MAX_FRAME
    for seed in range(3):
        pair.open(noise(3 * MIB, seed))
    pair.finish(limit=50)


def test_streams_that_all_wait_for_repairs_do_not_drop_each_other_for_ever():
    pair = Pair(budgets=(256 * MIB, 16 * MIB), caches=(256 * MIB, KIB))
    old = noise(200 * KIB)
    pair.transfer(old)
    for seed in range(1, 9):
        pair.open((old + noise(800 * KIB, seed)) * 3)
    pair.finish(limit=150)
    assert pair.far.faults.repairs["dropped"]


def test_a_stalled_stream_that_was_rewound_holds_up_no_other():
    pair, shared = Pair(), noise(200 * KIB, 1)
    slow = pair.open(bytes(6 * MIB) + shared)
    slow.up.stalled = True
    writer = slow.ends[0]
    while slow.up.written < len(slow.up.data):
        while pair.near.send():
            pass
        writer.write()
        writer.encode()
        pair.near.compress()
    # The frame with the shared blocks has not left, and now waits behind six repeats.
    pair.far.deliver()
    slow.ends[1].receiver.drop()
    slow.ends[1].receiver.ask_again()
    pair.far.flush()
    pair.near.deliver()
    flow = pair.open(shared).up
    pair.settle()
    assert flow.ended == FIN


def test_a_repeat_of_a_delivered_frame_is_not_held():
    pair = Pair()
    conversation = pair.open(noise(100 * KIB), request=RAW)
    conversation.down.ending = 0
    pair.near.flush()
    pair.far.deliver()
    conversation.ends[0].sender.rewind(0)
    pair.near.send(16 * KIB)
    pair.far.deliver()
    assert conversation.up.ended == FIN
    assert pair.far.budget.used == 0


def test_sealing_never_raises_what_a_frame_is_charged():
    pair = Pair()
    end = pair.open(b"x").ends[0]
    end.write()
    before = pair.near.budget.used
    end.encode()
    pair.near.compress()
    assert pair.near.budget.used <= before
