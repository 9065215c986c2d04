"""Dropping frames and asking for them again: for peers that know no credit, as 1.0.0."""

import random

from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.limits import KIB, MAX_FRAME, MIB
from tests.protocol.harness import RAW, Pair


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def without_credit(**options):
    pair = Pair(features=(), **options)
    pair.transfer(bytes(4 * MIB), RAW)  # So that frames are full from here on.
    return pair


def test_a_stalled_stream_is_dropped_before_one_that_moves():
    pair = without_credit(budgets=(256 * MIB, 16 * MIB))
    stalled = pair.open(bytes(6 * MIB), request=RAW)
    stalled.up.stalled = True
    pair.settle()
    moving = pair.open(bytes(3 * MIB), request=RAW)
    pair.near.flush()
    while pair.far.receive():
        pass
    assert [it.ends[1].receiver.queue.dropped for it in (stalled, moving)] == [True, False]
    pair.settle()
    assert moving.up.ended == FIN and not pair.far.faults.repairs
    stalled.up.stalled = False
    pair.finish()
    assert pair.far.faults.repairs == {"dropped": 1}


def test_frames_without_credit_make_way_for_a_peer_that_has_it():
    old = without_credit(budgets=(256 * MIB, 16 * MIB))
    old.open(bytes(6 * MIB), request=RAW).up.stalled = True
    old.settle()
    new = Pair(budgets=(256 * MIB, old.far.budget))
    assert new.near.sending.credit.limit > 3 * MIB
    flow = new.open(bytes(3 * MIB), request=RAW).up
    new.settle()
    assert flow.ended == FIN and not new.far.faults.repairs
    assert old.streams[-1].ends[1].receiver.queue.dropped


def test_frames_get_through_a_receiving_pool_that_is_no_larger_than_one():
    pair = without_credit(budgets=(256 * MIB, 16 * MIB))
    assert pair.far.admit_links(14)
    assert pair.far.budget.receiving.size <= MAX_FRAME
    for seed in range(3):
        pair.open(noise(3 * MIB, seed))
    pair.finish(limit=50)


def test_streams_that_all_wait_for_repairs_do_not_drop_each_other_for_ever():
    pair = without_credit(budgets=(256 * MIB, 8 * MIB), caches=(256 * MIB, KIB))
    old = noise(200 * KIB)
    pair.transfer(old)
    for seed in range(1, 9):
        pair.open((old + noise(800 * KIB, seed)) * 3)
    pair.finish(limit=150)
    assert pair.far.faults.repairs["dropped"]


def test_a_stalled_stream_that_was_rewound_holds_up_no_other():
    pair, shared = without_credit(), noise(200 * KIB, 1)
    slow = pair.open(bytes(6 * MIB) + shared)
    slow.up.stalled = True
    writer = slow.ends[0]
    while slow.up.written < len(slow.up.data):
        while pair.near.send():
            pass
        writer.write()
        pair.near.work()
    # The frame with the shared blocks has not left, and now waits behind six repeats.
    pair.far.deliver()
    slow.ends[1].receiver.drop()
    slow.ends[1].receiver.queue.on_reader_ready()
    pair.far.flush()
    pair.near.deliver()
    flow = pair.open(shared).up
    pair.settle()
    assert flow.ended == FIN


def test_a_repeat_of_a_delivered_frame_is_not_held():
    pair = without_credit()
    conversation = pair.open(noise(100 * KIB), request=RAW)
    conversation.down.ending = 0
    pair.near.flush()
    pair.far.deliver()
    conversation.ends[0].sender.rewind(0)
    pair.near.send(16 * KIB)
    pair.far.deliver()
    assert conversation.up.ended == FIN
    assert pair.far.budget.used == 0
