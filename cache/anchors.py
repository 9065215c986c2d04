"""The few anchors by which a store finds a block. Each one costs it a key or a row.

They are the block's smallest, so a similar block is likely to have them too.
"""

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
    return sorted(worth_asking(anchors))[: max(FEWEST_KEPT, len(anchors) // 8 // KEPT_ONE_IN)]
