"""The few anchors by which a store finds a block. Each one costs it a key or a row.

They are the block's smallest, so a similar block is likely to have them too.
"""

from ..protocol.codec.kernel import KEYED_BELOW, smallest_anchors, unpacked

FEWEST_KEPT = 3
KEPT_ONE_IN = 6


def worth_asking(anchors: bytes) -> list[int]:
    """Those of a frame's anchors that a store could know."""
    return [anchor for anchor in unpacked(anchors) if anchor < KEYED_BELOW]


def worth_keeping(anchors: list[bytes]) -> list[list[int]]:
    """For each block, those of its anchors that get an entry."""
    return smallest_anchors(anchors, FEWEST_KEPT, KEPT_ONE_IN)
