"""Watches a whole stream for deflate data, and holds next to nothing while there is none.

A stream is one track, unless it is HTTP/2, where each body is one. A track has a `MemberFinder`
only for as long as it is inside a member.
"""

from collections.abc import Sequence

from ...buffers import Bytes
from ...framing.holes import keep
from ...framing.http2 import WHOLE, StreamSplitter
from ...wire.limits import KIB, MAX_PLAIN, WINDOW
from .containers import may_hold_start
from .contents import Contents, TrackContents
from .members import MemberFinder

LOOK_BEHIND = 1 * KIB
"""A member is found even if it began this long ago, as it may in short frames."""
LOOK_AHEAD = 512
MEMBER_COST = WINDOW + 4 * KIB
MOST_GROWTH = 64
"""Plain bytes for each byte of a frame. More are inflated only to get past them."""
MOST_MEMBERS = 32
MOST_IDLE_FRAMES = 256
"""A track that has had no bytes for so long was probably cancelled."""


class DeflateFinder:
    """Each of the stream's bytes goes to `feed`, to `skip` or to `skip_unseen`, in order."""

    __slots__ = ("_excess", "_frames", "_recent", "_recent_track", "_splitter", "inside")

    def __init__(self) -> None:
        self.inside: dict[int, tuple[MemberFinder, int]] = {}
        """By track, each with the count of frames when it last had bytes. The oldest is first."""
        self._splitter = StreamSplitter()
        self._recent, self._recent_track = b"", WHOLE
        self._frames = self._excess = 0

    @property
    def memory(self) -> int:
        return MEMBER_COST * len(self.inside)

    @property
    def is_in_http2(self) -> bool:
        return self._splitter.is_following

    @property
    def may_be_http2(self) -> bool:
        return self._splitter.is_following or self._splitter.is_searching

    def is_alert(self, upcoming: Bytes) -> bool:
        """Whether deflate data may have begun, before the `upcoming` bytes or at their start."""
        return bool(self.inside) or may_hold_start(self._recent + upcoming[:LOOK_AHEAD])

    def feed(self, data: bytes, keep_runs: bool = True) -> Contents:
        """A frame's bytes at most."""
        room = keep_runs * min(MOST_GROWTH * len(data) + 32 * KIB, MAX_PLAIN - KIB)
        contents = Contents(room, max(self._excess - MOST_GROWTH * len(data), 0))
        split = self._splitter.split(data)
        self._frames += 1
        for number, holes in split.items():
            members = self.inside.pop(number)[0] if number in self.inside else self._start(number)
            track = contents.tracks[number] = TrackContents(holes, keep(data, holes))
            members.feed(contents, track)
            if members.is_inside:
                self.inside[number] = members, self._frames
        for number, (_, last_fed) in list(self.inside.items()):
            if len(self.inside) > MOST_MEMBERS or self._frames - last_fed > MOST_IDLE_FRAMES:
                del self.inside[number]
        self._excess = contents.excess if self.inside else 0
        self._note_recent(data, split)
        return contents

    def skip(self, pieces: Sequence[Bytes]) -> None:
        """Any members that it was in are lost."""
        self.inside.clear()
        if not self.may_be_http2 and sum(map(len, pieces[-2:])) >= LOOK_BEHIND:
            pieces = pieces[-2:]  # Nothing would be left of the others.
        for piece in pieces:
            self._note_recent(piece, self._splitter.split(piece))

    def skip_unseen(self) -> None:
        """For bytes that are gone."""
        self._splitter.give_up()
        self.forget()

    def forget(self) -> None:
        """Its members, and the latest bytes, which may have been private."""
        self.inside.clear()
        self._recent = b""

    def _start(self, number: int) -> MemberFinder:
        members = MemberFinder()
        if number == self._recent_track:
            members.feed(Contents(0, 0), TrackContents([], memoryview(self._recent)))
        return members

    def _note_recent(self, data: Bytes, split: dict[int, list[int]]) -> None:
        """Of the track that has the last bytes, which is the one with the shortest last hole."""
        if split:
            number = min(split, key=lambda it: split[it][-1:])
            earlier = self._recent if number == self._recent_track else b""
            last = keep(data, split[number])[-LOOK_BEHIND:]
            self._recent, self._recent_track = (earlier + last)[-LOOK_BEHIND:], number
