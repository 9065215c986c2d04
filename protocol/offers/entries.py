"""What an offer says of each block, and how that is packed."""

import struct
from collections.abc import Collection
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..codec.kernel import unpacked
from ..errors import ProtocolError
from ..wire.messages import Offer

PROBE, WARY, EAGER = range(3)
"""An offer's eagerness."""


class Entry(NamedTuple):
    name: int
    """0 if the block is not yet whole."""
    anchors: bytes


def pack_names(names: Collection[int]) -> bytes:
    return struct.pack(f"<{len(names)}Q", *names)


def unpack_names(packed: bytes) -> tuple[int, ...]:
    if len(packed) % 8:
        raise ProtocolError("a list of names ends in the middle of one")
    return unpacked(packed)


def smallest(anchors: bytes, count: int) -> bytes:
    """A similar block probably has these too, and they are the ones that a store keeps."""
    return pack_names(sorted(unpack_names(anchors))[:count])


def make_offer(serial: int, entries: list[Entry], eagerness: int, fresh: bool) -> Offer:
    names, counts = [it.name for it in entries], bytes(len(it.anchors) // 8 for it in entries)
    anchors = b"".join(it.anchors for it in entries)
    return Offer(serial, pack_names(names), counts, anchors, eagerness, fresh)


def check_offer(offer: Offer) -> None:
    if len(offer.names) != 8 * len(offer.counts) or len(offer.anchors) != 8 * sum(offer.counts):
        raise ProtocolError("an offer's names and anchors do not fit together")


def entries_of(offer: Offer) -> list[Entry]:
    bounds = pairwise(accumulate(offer.counts, initial=0))
    return [
        Entry(name, offer.anchors[8 * start : 8 * end])
        for name, (start, end) in zip(unpack_names(offer.names), bounds, strict=True)
    ]
