"""The value that goes down the send pipeline."""

from dataclasses import dataclass

from ..codec.encoder import Cut
from ..offers.result import OfferResult


@dataclass(slots=True, eq=False)
class PendingBytes:
    """Bytes that were read together. They make one frame, or several if their body is too large."""

    cut: Cut
    close_block: bool
    compress: bool
    credit: int
    memory: int = 0
    """Like `credit`, what is charged for the bytes that no frame has taken yet."""
    carried: int = 0
    """Bytes of earlier reads, in the block that its first segment ends."""
    may_hold_start: bool = False
    """Of deflate data."""
    offer: OfferResult | None = None
    """What the peer has said about them."""
