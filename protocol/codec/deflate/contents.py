"""What was found in a frame: for each of its tracks, the runs of deflate data and the gaps."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ...buffers import Bytes
from ...framing.holes import keep, merge
from ...framing.pieces import PieceFollower
from ...wire.limits import MAX_HOLES, MAX_RUNS, WINDOW
from ...wire.unpacking import START, Member, TrackEnd
from .containers import MOST_SIGNATURES


class Run(NamedTuple):
    """The part of one member that lies in one frame."""

    member: Member
    """As it stands before the run."""
    data: memoryview
    plain: bytes


@dataclass(slots=True)
class TrackContents:
    holes: list[int]
    kept: memoryview
    runs: dict[int, Run] = field(default_factory=dict)
    """By where each starts in `kept`. The rest of that is gaps."""
    goes_on: Member | None = None
    """The last run's member, if that continues in a later frame."""

    @property
    def continued(self) -> Member | None:
        """The first run's member, if that began in an earlier frame."""
        run = self.runs.get(0)
        return run.member if run is not None and run.member is not START else None

    @property
    def packed_size(self) -> int:
        return sum(len(run.data) for run in self.runs.values())

    def take_out(self, follower: PieceFollower, start: int = 0) -> None:
        """The holes that it finds, from this place in `kept` on."""
        if holes := follower.find_holes(self.kept[start:], MAX_HOLES - len(self.holes) // 2):
            holes[0] += start
            self.holes, self.kept = merge(self.holes, holes), keep(self.kept, holes)

    def leave_continued_run(self) -> None:
        """It becomes a gap."""
        del self.runs[0]
        self.goes_on = self.goes_on if self.runs else None

    def spans(self) -> list[int]:
        """As a `Track` has them."""
        spans, at = [0], 0
        for start, run in self.runs.items():
            if run.member is START:
                spans += start - at, len(run.data)
            else:
                spans[0] = len(run.data)
            at = start + len(run.data)
        return spans if self.goes_on or not self.kept else [*spans, len(self.kept) - at]

    def plain_pieces(self) -> list[Bytes]:
        """The gaps, and the runs inflated."""
        pieces, at = list[Bytes](), 0
        for start, run in self.runs.items():
            pieces += self.kept[at:start], run.plain
            at = start + len(run.data)
        return [*pieces, self.kept[at:]]

    def end(self) -> TrackEnd:
        place, window = self.goes_on or (None, b"")
        growth = sum(len(run.plain) - len(run.data) for run in self.runs.values())
        return TrackEnd(len(self.kept) + growth, place, len(window))


@dataclass(slots=True)
class Contents:
    """A frame, taken apart. Its tracks share the bounds on the work that it may take."""

    room: int
    """For more plain bytes."""
    excess: int
    """Plain bytes that the stream has lately had no room for."""
    tracks: dict[int, TrackContents] = field(default_factory=dict)
    runs_left: int = MAX_RUNS
    signatures_left: int = MOST_SIGNATURES
    inflated: int = 0
    passed_over: int = 0
    """Deflate bytes for which there was no room."""

    @property
    def is_worth_unpacking(self) -> bool:
        """A few small members would not pay for caching all the gaps a second time."""
        tracks = self.tracks.values()
        is_much = sum(it.packed_size for it in tracks) > sum(len(it.kept) for it in tracks) // 8
        return is_much or any(it.goes_on or it.continued for it in tracks)

    def runs(self) -> list[Run]:
        return [run for track in self.tracks.values() for run in track.runs.values()]

    def plain(self) -> bytes:
        return b"".join([piece for it in self.tracks.values() for piece in it.plain_pieces()])


def slid(window: bytes, plain: Bytes) -> bytes:
    return (window + plain[-WINDOW:])[-WINDOW:]
