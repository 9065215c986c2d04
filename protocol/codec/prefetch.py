"""Which blocks and hints from a store would help to encode a frame.

It asks three things in turn, and leaves out whatever memory knows already:

1. Has the peer had these very blocks? They are read, since no reference goes uncompared.
2. For the rest: which blocks share their anchors, and which followed the ones before them?
3. Those blocks themselves, as sources for deltas.

While the data is new, and memory knows nothing like it, a much shorter question comes first. Unless
that finds something, it is the only one.
"""

import struct
import sys
from collections.abc import Iterator, Sequence
from itertools import chain

from . import kernel
from .block import Want
from .kernel import Position, Segment, Space

# A store knows a block by its smallest anchors. While data is new, a couple of them are enough to
# notice when it stops being so.
SAMPLED_ANCHORS = 2
# The short question has one anchor of each block, and this share of the names.
PROBED_ONE_IN = 8
FEWEST_ASKED, ASKED_ONE_IN = 6, 3
# The successors of what the anchors find fill the gaps.
FETCH_DEPTH = 8
# Each step is a round trip, so the search ends once this many have covered nothing more.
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
    absent = set(sought)
    is_new_data = is_new(position)
    samples = b""
    if is_new_data:
        unknown = [it.anchors for it in segments if it.name in absent or not it.block]
        is_strange = position.aligned is None and len(unknown) == len(segments)
        if is_strange and len(sought) > PROBED_ONE_IN and not _has_hints(space, unknown):
            probed, least = sought[::PROBED_ONE_IN], _smallest(unknown, 1)
            yield Want(probed, [], least, left_out=len(sought) - len(probed))
            if kernel.lacking(space, probed, False) == probed and not _has_hints(space, [least]):
                return
        samples = _smallest(unknown, SAMPLED_ANCHORS)
    if sought or samples:
        yield Want(sought, [], samples, ends_open=any(it.name in absent for it in completion))
    new = set(kernel.lacking(space, list(absent), False))
    if completion and completion[0].name not in new:
        segments = segments[:-1]  # The open end has its source.
    leads = [] if position.aligned is None else [position.aligned]
    before: list[int] = []
    anchors = []
    for segment in segments:
        if segment.block and segment.name not in new:
            leads = [segment.name]
        else:
            before += leads
            leads = []
            anchors.append(segment.anchors)
    if is_new_data and not before and not _has_hints(space, anchors):
        return
    # The open end of a repeat needs only the block that came next last time.
    is_repeat = not new and len(segments) > 1 and kernel.successor(space, segments[-2].name)
    asks = not is_repeat and (not is_new_data or _has_hints(space, [samples]))
    if anchors:
        yield from _neighbours(space, before, anchors, asks_anchors=asks)


def is_new(position: Position) -> bool:
    return position.recent_literals > kernel.MEMORY // 2


def _neighbours(
    space: Space, before: list[int], anchors: list[bytes], *, asks_anchors: bool
) -> Iterator[Want]:
    """The blocks that share these anchors, and those that came after them and after `before`.

    Each block that is loaded brings all its anchors. This goes on until they cover the segments.
    """
    seen, room, uncovered = set[int](), MAX_FETCHED, []
    for depth in range(min(len(anchors) + 2, FETCH_DEPTH)):
        hinted, anchors = kernel.similar(space, anchors)
        uncovered.append(len(anchors))
        if depth >= PATIENCE and uncovered[depth - PATIENCE] == len(anchors):
            return
        similar = list(hinted - seen)
        leads = before + similar if anchors or not depth else similar
        after = kernel.successors(space, leads)
        unfollowed = [name for name in before if not depth and name not in after]
        asked = (
            _smallest(anchors, FEWEST_ASKED, ASKED_ONE_IN) if asks_anchors and not depth else b""
        )
        found = dict.fromkeys([*similar, *after.values()])
        names = [name for name in found if name not in seen]
        seen.update(names)
        absent = kernel.lacking(space, names, True)[:room]
        room -= len(absent)
        if absent or unfollowed or asked:
            yield Want(absent, unfollowed, asked)
        before = names + unfollowed
        if not anchors or not (before or asked):
            return


def _has_hints(space: Space, anchors: list[bytes]) -> bool:
    return bool(kernel.get_hints(space, b"".join(anchors)))


def _smallest(anchors: list[bytes], fewest: int, one_in: int = sys.maxsize) -> bytes:
    """Of each block's: this many, or that share if it is more."""
    smallest = [*chain.from_iterable(kernel.smallest_anchors(anchors, fewest, one_in))]
    return struct.pack(f"<{len(smallest)}Q", *smallest)
