"""Which blocks and hints from a store would help to encode a frame.

It asks two things in turn, and leaves out whatever memory knows already:

1. Has the peer had these very blocks? They are read, since no reference goes uncompared.
2. Which blocks are sources for the rest? The hints in memory give a guess, and those blocks are
   read. Each brings all its anchors and its successor, which improves the guess. The store is asked
   only about the anchors that still lead nowhere. That goes round until nothing new turns up.

While the data is new, and memory knows nothing like it, a much shorter question comes first. Unless
that finds something, it is the only one.
"""

import struct
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import chain

from ..wire.limits import MAX_BLOCK
from . import kernel
from .block import Want
from .kernel import Position, Segment, Space

# A store knows a block by its smallest anchors. While data is new, a couple of them are enough to
# notice when it stops being so.
SAMPLED_ANCHORS = 2
# The short question has one anchor of each block, and this share of the names.
PROBED_ONE_IN = 8
# Of a segment's unknown anchors, in one round.
FEWEST_ASKED, ASKED_ONE_IN = 6, 3
MAX_ROUNDS = 8
# Each round is a trip to the store, so the search ends once this many have explained nothing more.
PATIENCE = 3
# For one frame. More could push each other out of a small memory.
MAX_FETCHED = 128


def wants(
    space: Space,
    position: Position,
    segments: list[Segment],
    completion: Sequence[Segment] = (),
) -> Iterator[Want]:
    """The caller fetches each batch before it asks for the next.

    The segments of an offer have only names and anchors.
    `completion` has the block that the frame leaves open, if the next frame has been cut already.
    """
    sought = kernel.lacking(space, [it.name for it in (*segments, *completion) if it.block], True)
    absent, samples = set(sought), b""
    if is_new_data := is_new(position):
        unknown = [it.anchors for it in segments if it.name in absent or not it.block]
        is_strange = position.aligned is None and len(unknown) == len(segments)
        if is_strange and (yield from _finds_nothing(space, sought, unknown)):
            return
        samples = _packed(_smallest(unknown, SAMPLED_ANCHORS))
    if sought or samples:
        yield Want(sought, [], samples, ends_open=any(it.name in absent for it in completion))
    new = set(kernel.lacking(space, sought, False))
    if completion and completion[0].name not in new:
        segments = segments[:-1]  # The open end has its source.
    if new or not all(it.block for it in segments):
        course = [it.name if it.block and it.name not in new else it.anchors for it in segments]
        start = [] if position.aligned is None else [position.aligned]
        yield from _sources(space, [*start, *course], is_new_data)


def is_new(position: Position) -> bool:
    return position.recent_literals > kernel.MEMORY // 2


def _finds_nothing(
    space: Space, names: list[int], anchors: list[bytes]
) -> Generator[Want, None, bool]:
    """The short question. It is not put for a short frame, or for one that memory has hints for."""
    if len(names) <= PROBED_ONE_IN or _has_hints(space, b"".join(anchors)):
        return False
    probed, least = names[::PROBED_ONE_IN], _packed(_smallest(anchors, 1))
    yield Want(probed, [], least, left_out=len(names) - len(probed))
    return kernel.lacking(space, probed, False) == probed and not _has_hints(space, least)


def _sources(space: Space, course: list[int | bytes], is_new_data: bool) -> Iterator[Want]:
    """`course` has the name of each block that the peer has had, and the anchors of any other."""
    fetched, followed, asked = set[int](), set[int](), set[int]()
    unexplained_sizes: list[int] = []
    for done in range(MAX_ROUNDS):
        sources, unfollowed, unexplained = kernel.guess_sources(space, course, is_new_data)
        # Those that are present are spared anew in each round, as each may load many more.
        absent = kernel.lacking(space, sources, True)
        unexplained_sizes.append(sum(map(len, unexplained)))
        if done >= PATIENCE and unexplained_sizes[done - PATIENCE] == unexplained_sizes[done]:
            return
        blocks = _first_time(absent, fetched, MAX_FETCHED - len(fetched))
        if is_new_data and not fetched:
            return  # Its samples have led to nothing that only the store has.
        followed.update(blocks)  # Each brings its successor.
        successors = _first_time(unfollowed, followed)
        anchors = []
        # A first guess with blocks for most of the segments will probably explain them.
        if done or 2 * len(blocks) < len(unexplained):
            anchors = _first_time(_smallest(unexplained, FEWEST_ASKED, ASKED_ONE_IN), asked)
        if not (blocks or successors or anchors):
            return
        yield Want(blocks, successors, _packed(anchors))


def _first_time(numbers: Iterable[int], seen: set[int], most: int | None = None) -> list[int]:
    """Those that are not in `seen`, which then has them."""
    fresh = [it for it in dict.fromkeys(numbers) if it not in seen][:most]
    seen.update(fresh)
    return fresh


def _has_hints(space: Space, anchors: bytes) -> bool:
    return bool(kernel.get_hints(space, anchors))


def _smallest(anchors: list[bytes], fewest: int, one_in: int = MAX_BLOCK) -> list[int]:
    """Of each block's: this many, or that share if it is more. The default share is never more."""
    return [*chain.from_iterable(kernel.smallest_anchors(anchors, fewest, one_in))]


def _packed(anchors: list[int]) -> bytes:
    return struct.pack(f"<{len(anchors)}Q", *anchors)
