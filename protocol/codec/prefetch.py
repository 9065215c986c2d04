"""Which blocks and hints from a store would help to encode a frame."""

from collections.abc import Iterator

from . import kernel
from .block import Want
from .kernel import Position, Segment, Space

SAMPLED_ANCHORS = 6
# A store knows only a few anchors of each block, so the successors of what they find fill the gaps.
FETCH_DEPTH = 8
# For one frame. More could push each other out of a small memory.
MAX_FETCHED = 128


def wants(space: Space, position: Position, segments: list[Segment]) -> Iterator[Want]:
    """The caller fetches each batch before it asks for the next."""
    names = [it.name for it in segments if it.block]
    if absent := kernel.lacking(space, names, True):
        yield Want(absent, [], b"")
    new = set(kernel.lacking(space, absent, False))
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
    unknown = [name for name in before if kernel.successor(space, name) is None]
    if position.recent_literals > kernel.MEMORY // 2 and any(anchors):
        yield Want([], unknown, b"".join([some[: 8 * SAMPLED_ANCHORS] for some in anchors]))
        unknown, anchors = [], anchors if kernel.get_hints(space, b"".join(anchors)) else []
    if unknown or any(anchors):
        yield Want([], unknown, b"".join(anchors))
    yield from _neighbours(space, before, anchors)


def _neighbours(space: Space, before: list[int], anchors: list[bytes]) -> Iterator[Want]:
    """The blocks that share these anchors, and those that came after them and after `before`."""
    similar = kernel.get_hints(space, b"".join(anchors))
    seen, room = set[int](), MAX_FETCHED
    for _ in range(min(len(anchors) + 1, FETCH_DEPTH)):
        after = [it for name in before if (it := kernel.successor(space, name)) is not None]
        before = [name for name in dict.fromkeys(after + similar) if name not in seen]
        seen.update(before)
        if absent := kernel.lacking(space, before, True)[:room]:
            room -= len(absent)
            yield Want(absent, absent, b"")
        similar = []
