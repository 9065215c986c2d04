"""The few anchors by which a store finds a block. Each one costs it a key or a row.

They are the block's smallest, so a similar block is likely to have them too.
"""

from bisect import bisect_left

from ..protocol.codec.kernel import unpacked

KEYED_BELOW = 1 << 60
"""About half of all anchors. No store has an entry for a larger one."""
FEWEST_KEPT = 3
KEPT_ONE_IN = 6


def worth_asking(anchors: bytes) -> list[int]:
    """Those of a frame's anchors that a store could know."""
    return [anchor for anchor in unpacked(anchors) if anchor < KEYED_BELOW]


def worth_keeping(anchors: bytes) -> list[int]:
    """Those of a block's anchors that get an entry."""
    smallest = sorted(unpacked(anchors))
    del smallest[max(FEWEST_KEPT, len(smallest) // KEPT_ONE_IN) :]
    return smallest[: bisect_left(smallest, KEYED_BELOW)]
