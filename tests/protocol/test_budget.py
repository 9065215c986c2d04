"""How --buffer-size is divided, and how a pool is shared."""

import math
from dataclasses import dataclass

import pytest

from sendonce.protocol.budget import (
    FREE_STREAMS,
    LINK_COST,
    SMALL_FRAME_ROOM,
    SPARED,
    STREAM_COST,
    Budget,
    Pool,
    ReceivingPool,
    share_of,
)
from sendonce.protocol.wire.limits import MIB


def sizes(budget):
    pools = (budget.sending, budget.receiving, budget.sent_open_blocks, budget.received_open_blocks)
    return [pool.size / MIB for pool in pools]


def test_streams_that_take_their_share_and_pause_leave_the_nth_an_nth():
    size, taken, shares = 1 << 30, 0, []
    for _ in range(2500):
        shares.append(share_of(size, taken))
        taken += shares[-1]
    assert shares[:2] == [size * 9 // 16, int(size / 16 / math.e)]
    for count in (100, 1000):
        assert shares[count] == pytest.approx(size / 16 / count, rel=0.05)
    assert taken < size


def test_the_first_half_of_a_pool_goes_to_whoever_asks():
    assert [share_of(160, others) for others in (0, 30, 80)] == [90, 60, 10]


def test_a_stream_never_takes_more_than_is_free():
    pool = Pool()
    pool.size, pool.used = 16 * MIB, 4 * MIB
    assert pool.room_for(MIB) == 5 * MIB
    pool.used = pool.size - 5
    assert pool.room_for(0) == 5


def test_links_streams_and_buffers_come_out_of_the_pools_and_go_back():
    budget = Budget(32 * MIB)
    assert budget.admit(streams=FREE_STREAMS) and sizes(budget) == [14, 14, 2, 2]
    costs = {"links": 4, "streams": 1024, "buffers": 16 * MIB - 4 * LINK_COST - 1024 * STREAM_COST}
    assert budget.admit(**costs) and sizes(budget) == [7, 7, 1, 1]
    assert not budget.admit(buffers=14 * MIB + 1)
    assert budget.admit(**{kind: -count for kind, count in costs.items()})
    assert sizes(budget) == [14, 14, 2, 2]


def test_nothing_is_admitted_into_memory_that_is_held_or_promised():
    budget = Budget(32 * MIB)
    budget.sending.used, budget.receiving.kept, budget.receiving.reserved = (
        9 * MIB,
        5 * MIB,
        3 * MIB,
    )
    budget.sent_open_blocks.used, budget.received_open_blocks.used = 2 * MIB, MIB
    assert budget.admit(buffers=12 * MIB) and sizes(budget) == [9, 8, 2, 1]
    assert not budget.admit(buffers=1)
    assert budget.admit(streams=1)
    budget.sending.used = budget.sent_open_blocks.used = 0
    budget.divide()
    assert sizes(budget) == [8.75, 8.75, 1.25, 1.25]


@dataclass(eq=False)
class Holder:
    pool: ReceivingPool
    droppable: int
    stalled: bool = False
    ticket: float = math.inf

    def drop(self):
        self.pool.unreserved -= self.droppable
        self.droppable = 0


def left_after_making_room(size, *holders):
    pool = ReceivingPool()
    pool.holders = dict.fromkeys(Holder(pool, *it) for it in holders)
    pool.size, pool.unreserved = size, sum(it.droppable for it in pool.holders)
    pool.make_room()
    return [it.droppable for it in pool.holders]


def test_dropping_starts_when_the_pool_is_passed_and_stops_with_an_eighth_free():
    holders = [(size, True) for size in (9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19)]
    assert sum(left_after_making_room(154, *holders)) == 154
    assert sum(left_after_making_room(153, *holders)) == 154 - 19 - 18


def test_the_moving_stream_that_was_dropped_first_is_spared_if_it_holds_little():
    holders = [(10, True, 0), (SPARED + 1, False, 1), (SPARED, False, 2), (10, False, 3)]
    assert left_after_making_room(1, *holders) == [0, 0, SPARED, 0]


def test_a_link_can_leave_a_budget_that_is_overdrawn():
    budget = Budget(16 * MIB)
    assert budget.admit(links=2)
    budget.receiving.kept = 16 * MIB
    assert budget.admit(links=-1)


def test_each_stream_may_overdraw_by_its_small_frame():
    budget = Budget(16 * MIB)
    budget.admit(streams=5)
    assert budget.receiving.overdraft == 5 * SMALL_FRAME_ROOM
