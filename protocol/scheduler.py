"""Decides what goes into a link's next packet: control first, then slices, fairly."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable
from math import inf
from typing import Protocol

from .control import ControlQueue
from .wire.limits import KIB, MAX_MESSAGES, MAX_SLICE
from .wire.messages import Message, Slice

# Bodies travel in three lanes by size, one at a time in each. A small one then never waits for a
# large one, and the receiver never has more than three half-built.
SMALL_BODY = 16 * KIB
MEDIUM_BODY = 128 * KIB
# Keeps a packet within its limit even if every one is as long as it may be.
REPORTS_PER_PACKET = 96
REPORT_INTERVAL = 0.015
# A full frame of literals is four full slices and its head. So few bytes are not worth a packet.
CRUMB = 1 * KIB


class Source(Protocol):
    """A stream's sending side."""

    lane: Lane | None
    served: list[int]

    def next_size(self) -> int:
        """The size of the body that is ready to go, or 0."""

    def next_slice(self, limit: int) -> Slice: ...


class Reporter(Protocol):
    """A stream's receiving side."""

    def report(self, now: float, round_trip: float) -> list[Message]:
        """At most two messages. It joins the queue again if it has more."""


class Lane:
    """Start-time fair queueing: the stream that has been served the fewest bytes goes next."""

    __slots__ = ("clock", "current", "number", "waiting", "withdrawn")

    def __init__(self, number: int) -> None:
        self.number = number
        self.clock = 0
        self.current: Source | None = None
        self.waiting: list[tuple[int, int, Source]] = []
        self.withdrawn = 0


def _lane_number(size: int) -> int:
    return (size > SMALL_BODY) + (size > MEDIUM_BODY)


class Scheduler:
    def __init__(self) -> None:
        self.wake: Callable[[], None] = lambda: None
        """Called when there is something to send."""
        self.wake_later: Callable[[], None] = lambda: None
        """Called when there is something that can wait a moment for company."""
        self.control = ControlQueue(lambda: self.wake())
        self.queued = 0
        """Streams that have a body waiting for the link."""
        self._reporters: dict[Reporter, None] = {}
        self._leisurely: dict[Reporter, None] = {}
        self._released = -inf
        self._is_bulky_turn = False
        self._lanes = deque(Lane(number) for number in range(3))
        self._by_size = list(self._lanes)
        self._arrivals = itertools.count()

    def put_report(self, reporter: Reporter, urgent: bool) -> None:
        if urgent:
            self._reporters[reporter] = None
            self._leisurely.pop(reporter, None)
            self.wake()
        elif reporter not in self._leisurely:
            self._leisurely[reporter] = None
            self.wake_later()

    def release_reports(self, now: float) -> None:
        """Reports that can wait go together, a few dozen times a second at most."""
        if self._leisurely:
            if now - self._released < REPORT_INTERVAL:
                self.wake_later()
            else:
                self._reporters |= self._leisurely
                self._leisurely.clear()
                self._released = now

    def withdraw_report(self, reporter: Reporter) -> None:
        self._reporters.pop(reporter, None)
        self._leisurely.pop(reporter, None)

    def withdraw(self, source: Source) -> None:
        """For a source that has closed. Such would pile up in the lanes of a link that is stuck."""
        lane, source.lane = source.lane, None
        if lane is not None:
            self.queued -= 1
            if lane.current is source:
                lane.current = None
                return
            lane.withdrawn += 1
            if 2 * lane.withdrawn > len(lane.waiting):
                lane.waiting = [entry for entry in lane.waiting if entry[2].lane is lane]
                heapq.heapify(lane.waiting)
                lane.withdrawn = 0

    def enqueue(self, source: Source) -> None:
        """Queue a source for its turn, if it has a body ready and is not queued."""
        if source.lane is None and (size := source.next_size()):
            lane = source.lane = self._by_size[_lane_number(size)]
            start = source.served[lane.number] = max(source.served[lane.number], lane.clock)
            self.queued += 1
            heapq.heappush(lane.waiting, (start, next(self._arrivals), source))
            self.wake()

    def clear(self) -> None:
        """What was meant for a link that is gone. `Session.attach` works out what to repeat."""
        self.control = ControlQueue(lambda: self.wake())
        self.queued = 0
        self._reporters.clear()
        self._leisurely.clear()
        for lane in self._lanes:
            for source in [lane.current, *(entry[2] for entry in lane.waiting)]:
                if source is not None:
                    source.lane = None
            lane.current = None
            lane.waiting.clear()

    def take(self, size: int, now: float, round_trip: float) -> list[Message]:
        """Messages with up to `size` bytes of bodies, or a crumb more."""
        messages = self.control.take()
        if self.control.blocks_the_rest:
            return messages
        self._is_bulky_turn = bool(self.control.bulky) and not self._is_bulky_turn
        if self._is_bulky_turn:
            return [*messages, self.control.bulky.popleft()]
        for _ in range(min(len(self._reporters), REPORTS_PER_PACKET)):
            reporter = next(iter(self._reporters))
            del self._reporters[reporter]
            messages += reporter.report(now, round_trip)
        room = min(size, MAX_SLICE)
        if self.queued:
            for lane in self._lanes:
                room = self._fill(messages, lane, room)
            self._lanes.rotate()
        return messages

    def _fill(self, messages: list[Message], lane: Lane, room: int) -> int:
        while room > 0 and len(messages) < MAX_MESSAGES // 2:
            if lane.current is None:
                if not lane.waiting:
                    break
                lane.clock, _, first = heapq.heappop(lane.waiting)
                if first.lane is not lane:
                    continue  # It was withdrawn.
                lane.current = first
            source = lane.current
            size = source.next_size()
            if size and _lane_number(size) == lane.number:
                piece = source.next_slice(room)
                messages.append(piece)
                room -= len(piece.data)
                source.served[lane.number] += len(piece.data)
                if left := piece.total - piece.at - len(piece.data):
                    room = left if left <= CRUMB and len(messages) == 1 else 0
                    continue
            lane.current = source.lane = None
            self.queued -= 1
            self.enqueue(source)
        return room

    @property
    def busy(self) -> bool:
        return bool(self.queued or self._reporters or self.control.busy or self.control.bulky)
