"""What a receiver keeps for its reader, what it tells the sender, and how soon."""

import pytest

from sendonce.protocol.budget import Budget, share_of
from sendonce.protocol.codec.incoming import IncomingFrame
from sendonce.protocol.context import Context
from sendonce.protocol.counts import FaultCounts, SignatureCounts
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.receive.queue import (
    ACK_BYTES,
    ACK_FRAMES,
    GAIN,
    LEAST_MOVING_WINDOW,
    MAX_UNDECODED,
    READ_AHEAD,
    READ_AHEAD_WITHOUT_CREDIT,
    ReceiveQueue,
)
from sendonce.protocol.receive.receiving import Receiving
from sendonce.protocol.wire.frame import FIN, RST, UNCACHED
from sendonce.protocol.wire.limits import FRAME_COST, KIB, MAX_FRAMES_IN_FLIGHT, MAX_WINDOW, MIB
from sendonce.protocol.wire.messages import Ack, Rewind
from sendonce.protocol.wire.request import Request

STREAM = 3
both_ways = pytest.mark.parametrize("credit", [True, False], ids=["credit", "no credit"])


class Rig:
    def __init__(self, credit=True, budget=256 * MIB, dedup=True):
        features = frozenset(["credit"] if credit else [])
        self.context = Context(None, Budget(budget), None, None, FaultCounts(), features)
        self.receiving = Receiving(self.context, None, SignatureCounts())
        self.receiving.granted.restate(0, 0)
        self.pool = self.context.budget.receiving
        self.queue = ReceiveQueue(STREAM, Request("a", 1, dedup=dedup), self.receiving)
        self.now = 0

    def arrive(self, size, flags=0, verified=True):
        frame = IncomingFrame(self.queue.expected, flags, None)
        frame.pieces[0], frame.size, frame.learnt = bytes(size), size, verified
        self.queue.add(frame)
        self.queue.ending = flags & (FIN | RST)
        self.queue.keep_more()

    def told_at_once(self):
        self.now += 1  # So long that the reader's pace is only what it has read since.
        return self.context.scheduler.take(0, self.now, 0)

    def told(self):
        self.context.scheduler.release_reports(self.now)
        return self.told_at_once()

    def window(self):
        self.queue.repeat_ack()
        return self.told_at_once()[0].window


class TestHowSoon:
    def test_small_news_waits_for_company_and_is_told_once(self):
        rig = Rig()
        for count in (1, 2):
            rig.arrive(ACK_BYTES // 2 - 1)
            rig.queue.consumed(ACK_BYTES // 2 - 1)
            assert rig.told_at_once() == []
            assert rig.told() == [Ack(STREAM, count, MAX_WINDOW)]
        assert rig.queue.report(rig.now, 0) == []

    @pytest.mark.parametrize(("size", "count"), [(ACK_BYTES // 4, 4), (1, ACK_FRAMES)])
    def test_enough_bytes_or_frames_are_acknowledged_at_once(self, size, count):
        rig = Rig()
        for total in (count, 2 * count):
            for _ in range(count):
                assert rig.told_at_once() == []
                rig.arrive(size)
            assert [it.frames for it in rig.told_at_once()] == [total]
            for _ in range(count):
                rig.queue.consumed(size)
            rig.told()

    def test_a_reader_that_stalls_shuts_the_window_at_once(self):
        rig = Rig()
        rig.arrive(100)
        rig.queue.consumed(1)
        assert rig.told_at_once()[0].window < READ_AHEAD

    def test_the_last_frame_is_acknowledged_once_it_is_read_and_then_at_once(self):
        rig = Rig()
        rig.arrive(0, FIN)
        assert rig.told() == []
        rig.queue.consumed(0)
        assert rig.told_at_once() == [Ack(STREAM, 1, MAX_WINDOW)]

    @pytest.mark.parametrize("short_of", ["limit", "window", "its own window"])
    def test_a_sender_that_is_short_of_room_hears_of_every_byte(self, short_of):
        rig = Rig()
        if short_of == "its own window":
            rig.arrive(100 * KIB)
            rig.told()
        else:
            setattr(rig.receiving.granted, short_of, 64 * KIB)
        rig.arrive(1)
        assert rig.told_at_once()

    @both_ways
    def test_without_credit_a_lagging_reader_restates_its_window_as_frames_come(self, credit):
        rig = Rig(credit)
        rig.queue.stalled = True
        rig.arrive(100, verified=False)
        assert bool(rig.told_at_once()) == (not credit)

    def test_nothing_is_said_once_the_peer_has_left(self):
        rig = Rig()
        rig.arrive(MIB)
        rig.told()
        rig.queue.leave()
        rig.queue.consumed(MIB)
        assert rig.told() == []


class TestWindows:
    def test_a_lagging_reader_is_offered_a_read_ahead_and_its_pace_less_what_it_has(self):
        rig = Rig()
        rig.arrive(200 * KIB)
        assert rig.window() == READ_AHEAD - 200 * KIB - FRAME_COST
        rig.queue.consumed(50 * KIB)
        assert rig.window() == READ_AHEAD + GAIN * 50 * KIB - 150 * KIB - FRAME_COST
        rig.arrive(MIB)
        assert rig.window() == 0

    def test_a_full_socket_alone_is_no_lag_and_nor_is_a_frame_that_awaits_repair(self):
        rig = Rig()
        rig.queue.stalled = True
        assert rig.window() == MAX_WINDOW
        rig.arrive(100, verified=False)
        assert rig.window() == READ_AHEAD
        rig.queue.on_reader_ready()
        assert rig.window() == MAX_WINDOW

    def test_what_a_stream_keeps_comes_out_of_its_share(self):
        rig = Rig(budget=MIB)
        rig.arrive(50 * KIB)
        assert rig.window() == share_of(rig.pool.size, 0) - 51 * KIB

    def test_without_credit_a_window_is_the_share_that_other_streams_leave(self):
        rig = Rig(credit=False)
        rig.arrive(MIB)
        assert rig.window() == share_of(rig.pool.size, 0)
        rig.pool.kept += 10 * MIB
        assert rig.window() == share_of(rig.pool.size, 10 * MIB)
        rig.queue.consumed(0)
        assert rig.window() == READ_AHEAD_WITHOUT_CREDIT
        rig.pool.kept += 20 * rig.pool.size
        assert rig.window() == 1  # With 0, nothing would ever cause another Ack.

    @both_ways
    def test_frames_that_pile_up_undecoded_shut_a_window_that_has_no_credit(self, credit):
        rig = Rig(credit)
        rig.arrive(MAX_UNDECODED - FRAME_COST, verified=False)
        assert rig.window() > MAX_UNDECODED
        rig.arrive(0, verified=False)
        assert rig.window() == (MAX_WINDOW if credit else READ_AHEAD_WITHOUT_CREDIT)

    def test_a_rewind_is_asked_for_once_and_a_second_drop_brings_frames_singly(self):
        rig, windows = Rig(credit=False), []
        for _ in range(2):
            rig.arrive(100)
            rig.queue.drop()
            assert rig.told_at_once() == [Ack(STREAM, 0, 0)]
            rig.queue.on_reader_ready()
            ack, rewind = rig.told_at_once()
            assert rewind == Rewind(STREAM, 0) and rig.queue.report(rig.now, 0) == []
            windows.append(ack.window)
        rig.arrive(100)
        rig.queue.consumed(100)
        assert windows == [rig.window(), 1]

    def test_a_rewind_that_has_not_left_is_void_after_another_drop(self):
        rig = Rig(credit=False)
        rig.queue.drop()
        rig.queue.on_reader_ready()
        rig.queue.drop()
        assert rig.told() == [Ack(STREAM, 0, 0)]


class TestTicks:
    def test_a_reader_has_paused_if_nothing_left_its_socket_while_frames_wait(self):
        rig = Rig()
        rig.arrive(100)
        assert not rig.queue.tick(unsent=0)
        rig.queue.consumed(50)
        assert rig.queue.tick(unsent=50)
        assert not rig.queue.tick(unsent=40)
        rig.queue.consumed(10)
        assert rig.queue.tick(unsent=50)
        rig.queue.consumed(40)
        rig.queue.stalled = True
        assert not rig.queue.tick(unsent=90)

    @pytest.mark.parametrize("condition", ["stalled", "parked", None])
    def test_a_sender_hears_that_a_reader_behind_a_full_socket_is_still_reading(self, condition):
        rig = Rig()
        rig.arrive(100)
        rig.queue.consumed(100)
        if condition:
            setattr(rig.queue, condition, True)
        rig.told()
        rig.queue.tick(unsent=90)
        assert bool(rig.told()) == bool(condition)


class TestKeeping:
    def full(self):
        """Small frames are not kept out of their credit, so these must wait for room."""
        rig = Rig()
        rig.pool.kept = rig.pool.size
        rig.arrive(100)
        rig.arrive(100)
        assert rig.queue.acknowledged == 0
        return rig

    def test_frames_are_kept_once_there_is_room(self):
        by_tick, by_reading = self.full(), self.full()
        by_tick.pool.kept = by_reading.pool.kept = 0
        by_tick.queue.tick(0)
        by_reading.queue.consumed(100)
        assert by_tick.queue.acknowledged == by_reading.queue.acknowledged == 2

    @pytest.mark.parametrize(("last", "whole"), [(0, True), (1, False)])
    def test_once_the_peer_has_gone_only_what_fits_is_kept_and_an_empty_end(self, last, whole):
        rig = self.full()
        rig.arrive(last, FIN)
        rig.pool.kept -= 100 + FRAME_COST - rig.pool.uncommitted
        rig.queue.keep_what_fits()
        assert (rig.queue.acknowledged, rig.queue.is_self_sufficient) == (1, False)
        rig.pool.kept -= 100 + FRAME_COST
        rig.queue.keep_what_fits()
        assert (rig.queue.acknowledged, rig.queue.is_self_sufficient) == (2 + whole, whole)
        rig.queue.leave()
        assert rig.queue.ending == (FIN if whole else 0)

    def test_a_queue_is_empty_once_its_frames_and_its_end_are_taken(self):
        rig = Rig()
        assert rig.queue.is_empty
        rig.arrive(100)
        assert not rig.queue.is_empty
        rig.arrive(0, FIN)
        rig.queue.consumed(100)
        assert not rig.queue.take_end()
        rig.queue.consumed(0)
        assert not rig.queue.is_empty
        assert rig.queue.take_end() and rig.queue.is_empty and not rig.queue.take_end()

    def test_nothing_may_follow_the_last_frame(self):
        rig = Rig()
        rig.arrive(0, FIN)
        with pytest.raises(ProtocolError, match="more frames than it may"):
            rig.arrive(1)

    def test_closing_frees_the_frames_and_their_room(self):
        rig = Rig()
        rig.arrive(100)
        rig.queue.close()
        assert (rig.queue.frames, rig.queue.kept, rig.pool.used) == ({}, 0, 0)

    @pytest.mark.parametrize("dedup", [True, False])
    def test_uncached_bytes_count_as_passed_through_only_where_dedup_was_wanted(self, dedup):
        rig = Rig(dedup=dedup)
        for size, flags in ((10, 0), (100, UNCACHED)):
            rig.arrive(size, flags)
            rig.queue.consumed(size)
        counts = rig.queue.counts
        assert (counts.plain, counts.passed_through) == (110, 100 * dedup)


def test_without_credit_a_reader_that_keeps_up_has_a_window_in_a_full_pool():
    rig = Rig(credit=False)
    rig.pool.unreserved = rig.pool.size
    rig.arrive(100)
    rig.queue.consumed(100)
    assert rig.told() == [Ack(STREAM, 1, LEAST_MOVING_WINDOW)]


def test_what_is_discarded_is_acknowledged_at_once():
    rig = Rig(credit=False)
    rig.arrive(100)
    rig.told()
    rig.queue.discard()
    assert [it.frames for it in rig.told_at_once()] == [1]


def test_the_limit_on_frames_counts_only_those_that_are_not_acknowledged():
    rig = Rig()
    rig.arrive(1)
    for _ in range(MAX_FRAMES_IN_FLIGHT):
        rig.arrive(1, verified=False)
    with pytest.raises(ProtocolError, match="more frames than it may"):
        rig.arrive(1)
