"""Takes a frame with deflate data apart, and writes the layout by which the peer can do the same.

With a layout alone, the receiver inflates the frame and caches its plain bytes. With inner bodies
too, it makes the frame from those. Any thread may run all of this, one at a time.
"""

from dataclasses import dataclass, field

from ...framing.holes import take_out
from ...wire.limits import KIB, MAX_PLAIN
from ...wire.unpacking import Layout, Unpacking, pack_layout, pack_unpacking
from ..compression import compress
from ..kernel import Space
from .backlog import Backlog
from .finder import DeflateFinder
from .members import Contents, Run
from .peer_state import PeerInflateState

USUAL_PLAIN = MAX_PLAIN // 3
"""For one frame. The rest is in case the data starts to shrink more."""
LEAST_SIZE, FIRST_SIZE, MOST_SIZE = 64 * KIB, 256 * KIB, 512 * KIB
MOST_LAYOUT = 48 * KIB
"""What a body has room for, beside a whole frame of literals."""
# Links that are worth unpacking for leave the time.
LEVEL = 9


@dataclass(slots=True)
class Inflated:
    layout: Layout | None = None
    """None if the peer is not to follow."""
    runs: list[Run] = field(default_factory=list)
    plain: bytes = b""
    hole_bytes: bytes = b""
    passed_over: int = 0
    """Deflate bytes that grew too much."""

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

    def give_up(self) -> None:
        """On the member that the stream is in. The rest of that goes as it is."""
        self.backlog, self.peer.follows = Backlog(), False
        self.finder.skip_unseen()

    def catch_up(self, space: Space, blocks: int) -> int:
        """On the oldest blocks of the backlog. Returns how many plain bytes they had."""
        inflated = 0
        for _ in range(blocks):
            if not self.backlog or inflated > MAX_PLAIN:
                break
            if (block := self.backlog.take(space)) is None:
                self.finder.skip_unseen()
            else:
                inflated += self.finder.feed(block, keep=False).inflated
        return inflated

    def take_apart(self, data: bytes) -> Inflated:
        """The stream's next frame. There must be no backlog."""
        contents = self.finder.feed(data)
        runs = contents.runs.values()
        if plain := sum(len(it.plain) for it in runs):
            fitting = USUAL_PLAIN * sum(len(it.data) for it in runs) // plain
            self.frame_size = min(max(fitting, LEAST_SIZE), MOST_SIZE)
        inflated = Inflated(self._layout_of(contents), passed_over=contents.passed_over)
        if inflated.layout is not None and contents.runs:
            inflated.runs, inflated.plain = list(contents.runs.values()), contents.plain()
            inflated.hole_bytes = take_out(data, contents.holes)[1]
        return inflated

    def _layout_of(self, contents: Contents) -> Layout | None:
        peer = self.peer
        followed, peer.follows = peer.follows, False
        if not contents.is_worth_unpacking:
            peer.follows = followed and not contents.kept
            return Layout(contents.holes, [0]) if peer.follows else None
        doubted, peer.is_doubted, first = peer.is_doubted, False, contents.continued
        resume = first.member if first and (doubted or not followed) else None
        if resume and not followed and len(_pack(resume[1])[1]) > peer.resume_allowance:
            del contents.runs[0]
            resume, contents.goes_on = None, contents.goes_on and bool(contents.runs)
        layout = Layout(contents.holes, contents.spans(), resume)
        if not contents.runs or len(_pack(pack_layout(layout))[1]) > MOST_LAYOUT:
            return None
        peer.follows = contents.goes_on
        return layout


def packed_unpacking(layout: Layout, *bodies: list[memoryview]) -> bytes:
    """For a draft. `bodies` are the inner ones: plain, and then of the description."""
    return pack_unpacking(Unpacking(*_pack(pack_layout(layout)), *bodies))


def _pack(data: bytes) -> tuple[bool, bytes]:
    packed = compress([data], len(data), LEVEL)
    return packed is not None, packed or data
