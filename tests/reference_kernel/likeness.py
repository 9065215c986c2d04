"""Finds the block that a new one is a near-copy of, so that a store can keep just the difference.

If it crossed in one piece as a small delta against one other, that is the answer. If it crossed as
a large one, no single block is likely to do better. But it may have crossed in parts, against
several blocks, or whole because the peer had lost its cache.
"""

from collections import Counter

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import DELTA_SHARE, Crossing, Likeness

from .arena import Space, find
from .delta import match
from .hints import get_hints

SHARED_ONE_IN = 3
"""A block that shares no more of the anchors than this is not worth a comparison."""


def liken(
    space: Space, name: int, data: Bytes, anchors: bytes, crossing: Crossing | None = None
) -> Likeness | None:
    """For a block that is about to be learnt, while its anchors still lead to older ones."""
    if not space[5]:
        return None
    match crossing:
        case (_, _), literals if len(literals) > len(data) // DELTA_SHARE:
            return None
        case (ops, [source]), literals if source != name and _is_small(ops, literals, data):
            return source, ops, bytes(literals)
    if find(space, name):
        return None
    for other, votes in Counter(get_hints(space, anchors)).most_common():
        if votes > len(anchors) // 8 // SHARED_ONE_IN and (record := find(space, other)):
            ops, literals, *_ = match(data, (record.data,), 0)
            return (other, ops, literals) if _is_small(ops, literals, data) else None
    return None


def _is_small(ops: bytes, literals: Bytes, data: Bytes) -> bool:
    return len(ops) + len(literals) <= len(data) // DELTA_SHARE
