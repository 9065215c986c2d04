"""Finds the block that a new one is a near-copy of, so that a store can keep just the difference.

It does not ask how the block crossed. That may have been in parts, against several blocks, or whole
because the peer had lost its cache.
"""

from collections import Counter

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import DELTA_SHARE, Likeness

from .arena import Space, find
from .delta import match
from .hints import get_hints

SHARED_ONE_IN = 3
"""A block that shares no more of the anchors than this is not worth a comparison."""


def liken(space: Space, name: int, data: Bytes, anchors: bytes) -> Likeness | None:
    """For a block that is about to be learnt, while its anchors still lead to older ones."""
    if not space[5] or find(space, name):
        return None
    for other, votes in Counter(get_hints(space, anchors)).most_common():
        if votes > len(anchors) // 8 // SHARED_ONE_IN and (record := find(space, other)):
            ops, literals, *_ = match(data, (record.data,), 0)
            is_small = len(ops) + len(literals) <= len(data) // DELTA_SHARE
            return (other, ops, literals) if is_small else None
    return None
