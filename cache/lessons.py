"""What a site has learnt about its traffic, as its store keeps it across a restart.

A nightly job shows that it does not fit only on its second night. Without this, a site that is
restarted each day would never find out.
"""

from contextlib import suppress

import msgspec
from xxhash import xxh3_64_digest

_CHECK_SIZE = 8

Sampled = tuple[int, int, int, bool, bool]
"""A block's key and size; then the step, and whether it was admitted and had come back soon."""


class Lessons(msgspec.Struct):
    """`Admission`, `ReuseDistances` and `CapacityEstimate` explain the fields."""

    secret: int
    step: int
    trust: float
    last_from_afar: float
    """Unix time."""
    evidence: dict[int, tuple[float, float]]
    lowest: int
    levels: dict[int, list[Sampled]]
    capacity: int
    written: tuple[float, float]

    def packed(self) -> bytes:
        body = msgspec.msgpack.encode(self)
        return xxh3_64_digest(body) + body

    @classmethod
    def parse(cls, packed: bytes) -> Lessons | None:
        body = packed[_CHECK_SIZE:]
        with suppress(msgspec.DecodeError):
            if xxh3_64_digest(body) == packed[:_CHECK_SIZE]:
                return msgspec.msgpack.decode(body, type=cls)
        return None
