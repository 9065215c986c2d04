"""Finds the members of deflate data in one track's bytes, and inflates them."""

from ...framing.pieces import AROUND_ANYTHING, PieceFollower, follower_after
from ...wire.limits import MAX_PLAIN, MIB
from ...wire.unpacking import START, Member
from .. import kernel
from .containers import next_header, try_start
from .contents import Contents, Run, TrackContents, slid

MOST_EXCESS = 64 * MIB
"""Once a stream has had this many plain bytes with no room for them, its members are given up."""
MOST_FALSE_STARTS = 4
"""In one frame: members that start well and then prove false. Each may cost the whole track."""
LOOK_BEHIND = 16
"""For the header of a piece, before a member."""


def first_part(member: Member, data: memoryview, most: int) -> tuple[int, Run, Member | None]:
    """A status, as much as gives about `most` plain bytes, and the member after that."""
    status, place, plain, used = kernel.inflate(*member, data, most)
    if status == kernel.FULL:
        # Its last byte may hold more tokens. A run has all that its bytes hold.
        _, place, plain, used = kernel.inflate(*member, data[: max(used - 1, 0)], most + 258)
    after = None if place is None else (place, slid(member[1], plain))
    return status, Run(member, data[:used], plain), after


class MemberFinder:
    __slots__ = ("_around", "_behind", "_header", "_member", "_pieces")

    def __init__(self) -> None:
        self._member: Member | None = None
        self._around = [PieceFollower(format) for format in AROUND_ANYTHING]
        self._pieces: PieceFollower | None = None
        """If the member itself comes in pieces."""
        self._header = b""
        """What may be the start of a member's."""
        self._behind = b""
        """The last bytes before that."""

    @property
    def is_inside(self) -> bool:
        return self._member is not None or bool(self._header)

    def feed(self, frame: Contents, track: TrackContents) -> None:
        """It adds to `track` the holes and the runs that it finds in its bytes."""
        for follower in self._around:
            track.take_out(follower)
        if self._pieces is not None and self._member is not None:
            track.take_out(self._pieces)
        at = self._follow(frame, track, 0, self._member) if self._member is not None else 0
        if self._member is None:
            self._search(frame, track, at)

    def _search(self, frame: Contents, track: TrackContents, at: int) -> None:
        header, self._header = self._header, b""
        behind, self._behind = self._behind, b""
        data, before = header + track.kept if header else track.kept, len(header)
        false_starts = 0
        while frame.signatures_left and self._member is None and false_starts < MOST_FALSE_STARTS:
            frame.signatures_left -= 1
            start, end = next_header(data, at)
            recent = (behind + data[max(start - LOOK_BEHIND, 0) : start])[-LOOK_BEHIND:]
            if end is not None and end >= len(data):
                self._header, self._behind = bytes(data[start:]), recent
                return
            at = start + 1
            if end is None or end < before or try_start(data, end)[0] == kernel.BAD:
                continue
            self._pieces = follower_after(recent, end - start)
            if self._pieces is not None:
                track.take_out(self._pieces, end - before)
                data = header + track.kept if header else track.kept
            if followed := self._follow(frame, track, end - before, START):
                at = followed + before
            false_starts += not followed

    def _follow(self, frame: Contents, track: TrackContents, start: int, member: Member) -> int:
        """Returns where the member ends or the track does, or 0 if it is not deflate data."""
        data, at, status = track.kept, start, kernel.FULL
        self._member = member
        if frame.room > 0 and frame.runs_left:
            status, run, self._member = first_part(member, data[start:], frame.room)
            if run.data:
                track.runs[start] = run
                track.goes_on = self._member if status == kernel.NEEDS_MORE else None
                frame.runs_left -= 1
            frame.room = 0 if status == kernel.FULL else frame.room - len(run.plain)
            frame.inflated += len(run.plain)
            at += len(run.data)
        while status == kernel.FULL and self._member is not None:
            if frame.excess >= MOST_EXCESS:
                self._member = None
                return len(data)
            status, place, plain, used = kernel.inflate(*self._member, data[at:], MAX_PLAIN)
            self._member = None if place is None else (place, slid(self._member[1], plain))
            frame.inflated += len(plain)
            frame.excess += len(plain)
            frame.passed_over += used
            at += used
        return 0 if status == kernel.BAD and at == start else at
