"""Finds the members of deflate data in a run of bytes, and inflates them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ...buffers import Bytes
from ...framing.holes import merge, take_out
from ...framing.http2 import FrameRemover
from ...framing.pieces import AROUND_ANYTHING, PieceFollower, follower_after
from ...wire.limits import KIB, MAX_HOLES, MAX_PLAIN, MAX_RUNS, MIB, WINDOW
from ...wire.unpacking import START, Member
from .. import kernel
from .containers import MOST_SIGNATURES, next_header, try_start

MOST_GROWTH = 64
"""Plain bytes for each byte of a frame. More are inflated only to get past them."""
MOST_EXCESS = 64 * MIB
"""Once a stream has grown by this much more than that, its member is given up."""
MOST_FALSE_STARTS = 4
"""In one frame: members that start well and then prove false. Each may cost the whole frame."""
LOOK_BEHIND = 16
"""For the header of a piece, before a member."""


class Run(NamedTuple):
    """The part of one member that lies in one frame."""

    member: Member
    """As it stands before the run."""
    data: memoryview
    plain: bytes


@dataclass(slots=True)
class Contents:
    """A frame, taken apart."""

    holes: list[int]
    kept: memoryview
    runs: dict[int, Run] = field(default_factory=dict)
    """By where each starts in `kept`. The rest of that is gaps."""
    room: int = 0
    """For more plain bytes."""
    inflated: int = 0
    passed_over: int = 0
    """Deflate bytes for which there was no room."""
    goes_on: bool = False
    """Whether the last run's member continues in the next frame."""

    @property
    def continued(self) -> Run | None:
        """The first run, if its member began in an earlier frame."""
        run = self.runs.get(0)
        return run if run is not None and run.member is not START else None

    @property
    def is_worth_unpacking(self) -> bool:
        """A few small members would not pay for caching all the gaps a second time."""
        packed = sum(len(run.data) for run in self.runs.values())
        return packed > len(self.kept) // 8 or self.goes_on or self.continued is not None

    def take_out(self, follower: PieceFollower, start: int = 0) -> None:
        """The holes that it finds, from this place in `kept` on."""
        if holes := follower.find_holes(self.kept[start:], MAX_HOLES - len(self.holes) // 2):
            holes[0] += start
            self.holes = merge(self.holes, holes)
            self.kept = memoryview(take_out(self.kept, holes)[0])

    def spans(self) -> list[int]:
        """As a `Layout` has them."""
        spans, at = [0], 0
        for start, run in self.runs.items():
            if run.member is START:
                spans += start - at, len(run.data)
            else:
                spans[0] = len(run.data)
            at = start + len(run.data)
        return spans if self.goes_on else [*spans, len(self.kept) - at]

    def plain(self) -> bytes:
        """The gaps, and the runs inflated."""
        pieces: list[Bytes] = []
        at = 0
        for start, run in self.runs.items():
            pieces += self.kept[at:start], run.plain
            at = start + len(run.data)
        return b"".join([*pieces, self.kept[at:]])


def slid(window: bytes, plain: Bytes) -> bytes:
    return (window + plain[-WINDOW:])[-WINDOW:]


def first_part(member: Member, data: memoryview, most: int) -> tuple[int, Run, Member | None]:
    """A status, as much as gives about `most` plain bytes, and the member after that."""
    status, place, plain, used = kernel.inflate(*member, data, most)
    if status == kernel.FULL:
        # Its last byte may hold more tokens. A run has all that its bytes hold.
        _, place, plain, used = kernel.inflate(*member, data[: max(used - 1, 0)], most + 258)
    after = None if place is None else (place, slid(member[1], plain))
    return status, Run(member, data[:used], plain), after


class MemberFinder:
    __slots__ = ("_around", "_behind", "_excess", "_frames", "_header", "_pieces", "member")

    def __init__(self) -> None:
        self.member: Member | None = None
        self._frames = FrameRemover()
        self._around = [PieceFollower(format) for format in AROUND_ANYTHING]
        self._pieces: PieceFollower | None = None
        """If the member itself comes in pieces."""
        self._header = b""
        """What may be the start of a member's."""
        self._behind = b""
        """The last bytes before that."""
        self._excess = 0

    @property
    def is_inside(self) -> bool:
        return self.member is not None or bool(self._header)

    def feed(self, data: bytes, keep: bool = True) -> Contents:
        """The stream's next bytes: a frame's at most. Without `keep`, it gives no runs."""
        holes = self._frames.find_holes(data)
        contents = Contents(holes, memoryview(take_out(data, holes)[0]))
        for follower in self._around:
            contents.take_out(follower)
        if self._pieces is not None and self.member is not None:
            contents.take_out(self._pieces)
        contents.room = keep * min(MOST_GROWTH * len(data) + 32 * KIB, MAX_PLAIN - KIB)
        self._excess = max(self._excess - MOST_GROWTH * len(data), 0)
        at = self._follow(contents, 0, self.member) if self.member is not None else 0
        if self.member is None:
            self._search(contents, at)
        return contents

    def _search(self, contents: Contents, at: int) -> None:
        header, self._header = self._header, b""
        behind, self._behind = self._behind, b""
        data, before = header + contents.kept if header else contents.kept, len(header)
        false_starts = 0
        for _ in range(MOST_SIGNATURES):
            start, end = next_header(data, at)
            recent = (behind + data[max(start - LOOK_BEHIND, 0) : start])[-LOOK_BEHIND:]
            if end is not None and end >= len(data):
                self._header, self._behind = bytes(data[start:]), recent
                return
            at = start + 1
            if end is None or end < before or try_start(data, end)[0] == kernel.BAD:
                continue
            if self._take_out_pieces(contents, recent, end - before, end - start):
                data = header + contents.kept if header else contents.kept
            if followed := self._follow(contents, end - before, START):
                at = followed + before
            false_starts += not followed
            if self.member is not None or false_starts >= MOST_FALSE_STARTS:
                return

    def _take_out_pieces(self, contents: Contents, behind: bytes, at: int, passed: int) -> bool:
        """For the member whose data starts `at`, and whose own header has `passed` bytes."""
        self._pieces = follower_after(behind, passed)
        if self._pieces is not None:
            contents.take_out(self._pieces, at)
        return self._pieces is not None

    def _follow(self, contents: Contents, start: int, member: Member) -> int:
        """Returns where the member ends or the frame does, or 0 if it is not deflate data."""
        data, at, status = contents.kept, start, kernel.FULL
        self.member = member
        if contents.room > 0 and len(contents.runs) < MAX_RUNS:
            status, run, self.member = first_part(member, data[start:], contents.room)
            if run.data:
                contents.runs[start] = run
            contents.goes_on = status == kernel.NEEDS_MORE and bool(run.data)
            contents.room = 0 if status == kernel.FULL else contents.room - len(run.plain)
            at += len(run.data)
            contents.inflated += len(run.plain)
        while status == kernel.FULL and self.member is not None:
            status, place, plain, used = kernel.inflate(*self.member, data[at:], MAX_PLAIN)
            contents.inflated += len(plain)
            self._excess += len(plain)
            self.member = None if place is None else (place, slid(self.member[1], plain))
            contents.passed_over += used
            at += used
            if self._excess >= MOST_EXCESS:
                self.member = None
                return len(data)
        return 0 if status == kernel.BAD and at == start else at
