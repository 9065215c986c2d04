"""Credit is memory that the receiver has reserved."""

import pytest

from sendonce.protocol.budget import Budget
from sendonce.protocol.receive.credit import GrantedCredit
from sendonce.protocol.receive.pace import SLACK, Pace
from sendonce.protocol.scheduler import Scheduler
from sendonce.protocol.send.credit import SendAccount, SendCredit, most_cost
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.limits import FRAME_COST, KIB, MAX_WINDOW, MIB, SMALL_FRAME
from sendonce.protocol.wire.messages import Ack, Credit, Settled, unpack
from tests.protocol.harness import RAW, Pair
from tests.protocol.timed import TimedLink

POOL = 112 * MIB
"""Each of the two large pools, in a budget of 256 MiB."""


def granting(pool):
    granted = GrantedCredit(pool, Scheduler(), promises=True)
    return granted, granted.restate(0, 0.1)


def account(limit=64 * MIB, window=MAX_WINDOW, budget=256 * MIB):
    credit = SendCredit(Scheduler(), promised=True)
    credit.on_credit(Credit(1, limit, window))
    return SendAccount(credit, Budget(budget).sending)


class TestGranting:
    def test_a_link_that_is_alone_has_half_the_pool_before_it_sends_anything(self):
        pool = Budget(256 * MIB).receiving
        granted, credit = granting(pool)
        assert (credit.limit, credit.window) == (POOL // 2, POOL * 9 // 16)
        assert (pool.reserved, pool.used) == (POOL // 2, 0)
        assert granted.news(0, 0.1) is None
        granted.close()
        assert (pool.reserved, pool.grants, granted.restate(0, 0.1)) == (0, {}, None)

    def test_a_lower_limit_frees_nothing_until_the_peer_has_settled(self):
        pool = Budget(256 * MIB).receiving
        first, old = granting(pool)
        _, second = granting(pool)
        lower = first.news(0, 0.1)
        assert lower.limit == second.limit == POOL // 5
        first.on_settled(old.serial)
        assert pool.reserved == old.limit + second.limit
        first.on_settled(lower.serial)
        assert pool.reserved == 2 * lower.limit

    def test_or_until_its_frames_are_acknowledged(self):
        pool = Budget(256 * MIB).receiving
        first, old = granting(pool)
        granting(pool)
        lower = first.news(0, 0.1)
        first.acknowledge(SMALL_FRAME)
        assert first.reserved == old.limit  # That one may have come without credit.
        first.acknowledge(SMALL_FRAME + 1)
        assert first.reserved == old.limit - SMALL_FRAME - 1 - FRAME_COST
        for _ in range(50):
            first.acknowledge(MIB)
        assert first.reserved == lower.limit

    def test_idle_links_leave_most_of_the_pool_for_one_that_gets_busy(self):
        pool = Budget(256 * MIB).receiving
        links = [granting(pool)[0] for _ in range(100)]
        for _ in range(2):
            for link in links:
                link.on_settled(link.restate(0, 0.1).serial)
        assert min(link.limit for link in links) > POOL // 400
        assert pool.reserved < 0.38 * POOL
        busy, limits = links[0], []
        for trip in range(1, 6):
            busy.acknowledge(busy.limit)
            busy.news(trip, 0.1)
            limits.append(busy.limit)
        assert limits[1] == 4 * limits[0]
        assert limits[-1] == (pool.uncommitted + busy.reserved) // 2
        busy.review(10, 0.1)
        assert busy.news(10, 0.1).limit == POOL // 299

    def test_credit_shrinks_as_readers_leave_frames_in_the_pool(self):
        pool = Budget(256 * MIB).receiving
        granted, _ = granting(pool)
        pool.kept = MIB
        granted.review(0, 0.1)
        assert granted.news(0, 0.1) is None  # Not worth a message.
        pool.kept = POOL // 2
        granted.review(0, 0.1)
        credit = granted.news(0, 0.1)
        assert (credit.limit, credit.window) == (POOL // 4, POOL // 16)

    def test_a_frame_is_kept_out_of_its_own_credit_when_there_is_no_other_room(self):
        pool = Budget(256 * MIB).receiving
        granted, old = granting(pool)
        memory = MIB + FRAME_COST
        pool.kept = POOL // 2 - memory
        assert granted.keep(MIB, memory) and granted.news(0, 0.1) is None
        pool.kept = POOL // 2
        assert not granted.keep(MIB, memory + 1)
        assert not granted.keep(SMALL_FRAME, SMALL_FRAME + FRAME_COST)
        assert granted.keep(MIB, memory)
        assert granted.news(0, 0.1).limit == old.limit - memory

    def test_only_what_passes_the_reservation_is_unreserved(self):
        pool = Budget(256 * MIB).receiving
        granted, credit = granting(pool)
        granted.charge(credit.limit)
        assert (pool.unreserved, granted.overdrawn) == (0, False)
        granted.charge(5)
        assert (pool.unreserved, granted.overdrawn, pool.used) == (5, True, credit.limit + 5)

    def test_a_peer_that_knows_no_credit_is_promised_and_acknowledged_nothing(self):
        pool = Budget(256 * MIB).receiving
        granted = GrantedCredit(pool, Scheduler(), promises=False)
        assert granted.restate(0, 0.1) is None
        assert not (granted.keep(MIB, MIB) or granted.is_cramped or pool.reserved or pool.grants)


class TestSpending:
    def test_the_sender_says_once_when_it_is_within_a_lower_limit(self):
        credit = SendCredit(scheduler := Scheduler(), promised=True)
        credit.spend(1000)
        credit.on_credit(Credit(7, 400, MIB))
        credit.spend(-599)
        assert scheduler.control.take() == []
        credit.spend(-1)
        assert scheduler.control.take() == [Settled(7)]
        credit.spend(-1)
        assert scheduler.control.take() == []

    def test_one_stream_leaves_a_ninth_of_the_credit_for_others(self):
        credit = SendCredit(Scheduler(), promised=True)
        assert credit.room_for(0) == 0
        credit.on_credit(Credit(1, 9 * MIB, MAX_WINDOW))
        assert credit.room_for(0) == 8 * MIB
        credit.spend(8 * MIB)
        assert (credit.room_for(8 * MIB), credit.room_for(0)) == (0, 8 * MIB // 9)

    @pytest.mark.parametrize("room", [3 * KIB, 65 * KIB, 66 * KIB, 700_001])
    def test_an_allowance_fits_each_limit_however_it_is_split_into_frames(self, room):
        by_ack = account()
        by_ack.window = room
        for limited in (account(window=room), account(limit=room * 9 // 8), by_ack):
            assert room - 2 * FRAME_COST <= most_cost(limited.allowance(MIB)) <= room

    def test_an_allowance_leaves_memory_for_the_body_too(self):
        limited = account(budget=MIB)
        share, size = MIB * 7 // 16 * 9 // 16, limited.allowance(MIB)
        assert share - 8 * FRAME_COST < size + most_cost(size) <= share

    def test_a_stream_with_nothing_under_way_may_send_a_small_frame_without_credit(self):
        poor = account(limit=0)
        assert poor.allowance(MIB) == SMALL_FRAME
        poor.window = 0
        assert poor.allowance(MIB) == 0
        poor.window = MAX_WINDOW
        poor.charge(1, 1)
        assert poor.allowance(MIB) == 0

    def test_a_stream_waits_for_acknowledgements_rather_than_send_crumbs(self):
        limited = account(window=60 * KIB + FRAME_COST)
        limited.charge(0, 40 * KIB)
        assert limited.allowance(MIB) == 20 * KIB
        limited.charge(0, 2)
        assert limited.allowance(MIB) == 0
        assert limited.allowance(16 * KIB) == 16 * KIB


def test_a_pace_is_the_most_of_this_round_trip_and_the_last():
    pace, trip = Pace(), 1 - SLACK
    assert [pace.measure(*it, trip) for it in ((5, 10), (4, 10.9), (1, 11), (2, 11.5))] == [
        5,
        9,
        9,
        9,
    ]
    assert pace.measure(1, 12, trip) == 3
    assert pace.measure(0, 14, trip) == 0


@pytest.mark.parametrize("budget", [256 * MIB, 224 * MIB])
def test_on_an_idle_site_a_new_stream_sends_40_mib_in_its_first_flight_and_each_after(budget):
    pair = Pair(budgets=(budget, budget))
    flow = pair.open(bytes(160 * MIB)).up
    for trips in (1, 2, 3):
        pair.round_trip()
        assert flow.read >= trips * 40 * MIB
    pair.finish()
    assert not pair.far.faults.repairs


def test_streams_that_start_one_after_another_come_to_share_the_credit_evenly():
    pair, flows = Pair(budgets=(256 * MIB, 16 * MIB)), []
    link, data = TimedLink(pair, 1000 * MIB, 0.1), bytes(100 * MIB)
    for _ in range(4):
        flows.append(pair.open(data, request=RAW).up)
        link.run(0.5)
    link.run(1)
    before = [flow.read for flow in flows]
    link.run(1)
    gains = [flow.read - it for flow, it in zip(flows, before, strict=True)]
    assert max(gains) < 2 * min(gains)
    assert sum(gains) > 0.6 * 10 * pair.near.sending.credit.limit


def test_a_sender_lets_go_of_what_a_paused_reader_has_left():
    pair = Pair()
    flow = pair.open(bytes(4 * MIB), request=RAW).up
    flow.stalled = True
    pair.settle()
    assert pair.far.budget.used > 3 * MIB
    assert pair.near.budget.used <= FRAME_COST
    assert pair.near.sending.credit.spent == 0


def test_a_lower_limit_goes_ahead_of_the_acknowledgement_that_needs_it():
    pair = Pair()
    pool = pair.far.budget.receiving
    pair.open(bytes(60 * KIB), request=RAW).up.stalled = True
    pair.near.flush()
    pool.kept += pool.uncommitted
    pair.far.deliver()
    kinds = [type(it) for it in unpack(pair.far.send())]
    assert kinds.index(Credit) < kinds.index(Ack)


def test_with_every_pool_full_of_paused_streams_a_new_one_still_moves():
    pair = Pair(budgets=(MIB, MIB), socket_size=KIB)
    for _ in range(150):
        pair.open(bytes(MIB), request=RAW).up.stalled = True
        pair.settle()
    for site in pair.sites:
        site.budget.sending.size = site.budget.sending.used
    pool = pair.far.budget.receiving
    pool.size = pool.kept + pool.reserved
    conversation = pair.open(bytes(20 * KIB), b"thanks", request=RAW)
    pair.settle(limit=30)
    assert conversation.up.ended == conversation.down.ended == FIN
    assert not pair.far.faults.repairs


def test_a_sender_that_is_within_a_new_limit_says_so_at_once():
    credit = SendCredit(scheduler := Scheduler(), promised=True)
    credit.on_credit(Credit(7, MIB, MIB))
    assert scheduler.take(0, 0, 0) == [Settled(7)]


def test_a_first_flight_is_a_share_of_what_readers_have_left():
    pool = Budget(256 * MIB).receiving
    granting(pool)
    pool.kept = 12 * MIB
    assert granting(pool)[1].limit == (POOL - pool.kept) // 5
