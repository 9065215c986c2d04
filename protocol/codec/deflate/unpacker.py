"""Takes a frame with deflate data apart, and writes the layout by which the peer can do the same.

With a layout alone, the receiver inflates the frame and caches its plain bytes. With inner bodies
too, it makes the frame from those. Any thread may run all of this, one at a time.
"""

from collections.abc import Set
from dataclasses import dataclass

from ...framing.holes import left_over
from ...wire.hello import TRACKS
from ...wire.limits import KIB, MAX_LAYOUT, MAX_PLAIN
from ...wire.unpacking import Layout, Member, Track, Unpacking, pack_layout, pack_unpacking
from ..compression import compress
from ..kernel import Space
from .backlog import Backlog
from .contents import Contents, Run, TrackContents
from .finder import DeflateFinder
from .peer_state import PeerInflateState

USUAL_PLAIN = MAX_PLAIN // 3
"""For one frame. The rest is in case the data starts to shrink more."""
LEAST_SIZE, FIRST_SIZE, MOST_SIZE = 64 * KIB, 256 * KIB, 512 * KIB
MOST_BEHIND = 1024
"""Blocks in the backlog. HTTP/2 has fewer, since it is never found again if the cache loses one."""
MOST_LAYOUT = 48 * KIB
"""What a body has room for, beside a whole frame of literals."""
MOST_RESUMES = 40 * KIB
"""Of that, for resume points."""
LEAST_WITH_ENDS = 128 * KIB
"""A smaller frame is soon deflated again, and saying where its tracks end would not pay."""
# Links that are worth unpacking for leave the time.
LEVEL = 9


@dataclass(slots=True)
class Inflated:
    layout: Layout
    """With all that the peer needs to make the frame, but for a model."""
    unpacking: bytes
    """That layout, for a frame that crosses as it is."""
    runs: list[Run]
    plain: bytes
    members: list[Member | None]
    """The one that each track's first run continues."""

    @property
    def packed_size(self) -> int:
        return sum(len(it.data) for it in self.runs)


class Unpacker:
    __slots__ = ("backlog", "finder", "frame_size", "peer")

    def __init__(self) -> None:
        self.finder = DeflateFinder()
        self.backlog = Backlog()
        """What the finder has yet to see."""
        self.peer = PeerInflateState()
        self.frame_size = FIRST_SIZE
        """Of deflate data whose plain bytes fit a frame."""

    @property
    def memory(self) -> int:
        return self.backlog.memory + self.finder.memory

    @property
    def is_far_behind(self) -> bool:
        return self.backlog.is_longer_than(MOST_BEHIND // (8 if self.finder.is_in_http2 else 1))

    def give_up(self, space: Space) -> None:
        """On the members that the stream is in. The rest of those goes as it is."""
        while self.backlog:
            if self.finder.may_be_http2 and (block := self.backlog.take(space)) is not None:
                self.finder.skip([block])
            else:
                self.backlog = Backlog()
                self.finder.skip_unseen()
        self.finder.forget()
        self.peer.followed.clear()

    def catch_up(self, space: Space, blocks: int) -> int:
        """On the oldest blocks of the backlog. Returns how many plain bytes they had."""
        inflated = 0
        for _ in range(blocks):
            if not self.backlog or inflated > MAX_PLAIN:
                break
            if (block := self.backlog.take(space)) is None:
                self.finder.skip_unseen()
            else:
                inflated += self.finder.feed(block, keep_runs=False).inflated
        return inflated

    def take_apart(
        self, data: bytes, features: Set[str], margin: int
    ) -> tuple[Inflated | None, int]:
        """The stream's next frame. There must be no backlog. Resume points may cost `margin`.

        Returns None if the peer is not to follow it, and how many deflate bytes grew too much.
        """
        contents = self.finder.feed(data)
        if plain := sum(len(it.plain) for it in contents.runs()):
            fitting = USUAL_PLAIN * sum(len(it.data) for it in contents.runs()) // plain
            self.frame_size = min(max(fitting, LEAST_SIZE), MOST_SIZE)
        followed, self.peer.followed = self.peer.followed, set()
        idle = self._choose_tracks(contents, followed, len(data), TRACKS in features)
        layout = self._layout_of(contents, followed, data, min(margin, MOST_RESUMES))
        if not (contents.runs() or idle) or not (unpacking := _packed_if_it_fits(layout, features)):
            return None, contents.passed_over
        self.peer.followed = idle | {number for number, it in contents.tracks.items() if it.goes_on}
        members = [it.continued for it in contents.tracks.values()]
        inflated = Inflated(layout, unpacking, contents.runs(), contents.plain(), members)
        return inflated, contents.passed_over

    def _choose_tracks(
        self, contents: Contents, followed: set[int], size: int, takes_several: bool
    ) -> set[int]:
        """Leaves in `contents` those that the layout is to list. Returns the idle ones."""
        tracks = {number: it for number, it in contents.tracks.items() if it.kept}
        idle = (followed & self.finder.inside.keys()) - tracks.keys()
        if not contents.is_worth_unpacking or (idle and not takes_several):
            tracks = {}
        elif not takes_several:
            best = max(tracks, key=lambda it: (it in followed, tracks[it].packed_size))
            tracks = {best: tracks[best]}
        nothing = TrackContents([0, size], memoryview(b""))
        contents.tracks = tracks | dict.fromkeys(sorted(idle), nothing)
        return idle

    def _layout_of(self, contents: Contents, followed: set[int], data: bytes, room: int) -> Layout:
        peer, tracks = self.peer, list[Track]()
        is_doubted = peer.is_doubted and bool(followed)
        room = room if is_doubted else min(peer.resume_allowance, room)
        for number, track in contents.tracks.items():
            resume = track.continued if is_doubted or number not in followed else None
            if resume and (room := room - len(_pack(resume[1])[1])) < 0:
                track.leave_continued_run()
                resume = None
            tracks.append(Track(number, track.holes, track.spans(), resume))
        peer.is_doubted &= not contents.runs()
        if not contents.runs():
            return Layout(tracks)
        ends = [it.end() for it in contents.tracks.values() if len(data) >= LEAST_WITH_ENDS]
        return Layout(tracks, None, left_over(data, [it.holes for it in tracks]), ends)


def packed_unpacking(layout: Layout, features: Set[str], *bodies: list[memoryview]) -> bytes:
    """For a draft. `bodies` are the inner ones: plain, and then of the description."""
    if not bodies:
        layout = Layout(layout.tracks, layout.model)
    return pack_unpacking(Unpacking(*_pack(pack_layout(layout, features)), *bodies))


def _packed_if_it_fits(layout: Layout, features: Set[str]) -> bytes | None:
    if not layout.is_within_limits or len(pack_layout(layout, features)) >= MAX_LAYOUT - KIB:
        return None
    unpacking = packed_unpacking(layout, features)
    return unpacking if len(unpacking) <= MOST_LAYOUT else None


def _pack(data: bytes) -> tuple[bool, bytes]:
    packed = compress([data], len(data), LEVEL)
    return packed is not None, packed or data
