"""Finds where a block ends, and its anchors. All of this is part of the format."""

import struct

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.wire.limits import MAX_BLOCK, MIN_BLOCK

MASK = (1 << 64) - 1
MIX = 0x9E3779B97F4A7C15

LOW = (224, 184, 23, 162, 77, 16, 99, 149, 189, 42, 178, 106, 215, 59, 97, 124)
HIGH = (175, 128, 58, 24, 35, 131, 27, 19, 228, 100, 80, 181, 62, 179, 53, 170)
GEAR = [(LOW[byte & 15] + HIGH[byte >> 4]) % 256 for byte in range(256)]
TRIGGER = 137
"""No run of one byte value has this checksum."""
WEIGHTS = (
    0xd2debad7703396c7, 0x922a6ce808dfe43f, 0xa45f65902c950071, 0xfdd3df6c2ef2e28d,
    0x9c9df4321b604827, 0xd34a27760aa01e87, 0xe74673a86f6d8c99, 0xc635b41d03998b2f,
)  # fmt: skip
WINDOW = 64
ANCHOR_BITS = 3
CUT_BITS = 6
MAX_ANCHORS = 128


def scan_method() -> str:
    return "portable"


def scan(data: Bytes, start: int, vector: bool = True, /) -> tuple[int, bytes]:
    """Look at the block that begins `data`, from byte `start` on.

    Returns its length, or 0 if it does not end within `data`, and the anchors that were passed.
    A gear checksum of the last 8 bytes picks one place in 256, cheaply. There, a fingerprint of
    the last 64 bytes decides whether the place is an anchor, and whether it is also a cut point.
    """
    data = bytes(data[:MAX_BLOCK])
    anchors: list[int] = []
    cut = MAX_BLOCK if len(data) == MAX_BLOCK else 0
    first, gear = max(start, WINDOW - 1), 0
    for at in range(first - 7, len(data)):
        gear = (2 * gear + GEAR[data[at]]) % 256
        if gear != TRIGGER or at < first:
            continue
        fingerprint = _fingerprint(data[at + 1 - WINDOW : at + 1])
        is_anchor = fingerprint >> (64 - ANCHOR_BITS) == 0
        if is_anchor and fingerprint not in anchors and len(anchors) < MAX_ANCHORS:
            anchors.append(fingerprint)
        if fingerprint >> (64 - CUT_BITS) == 0 and at + 1 >= MIN_BLOCK:
            cut = at + 1
            break
    return cut, struct.pack(f"<{len(anchors)}Q", *anchors)


def _fingerprint(window: bytes) -> int:
    words = zip(struct.unpack("<8Q", window), WEIGHTS, strict=True)
    total: int = sum((word ^ word >> 32) * weight for word, weight in words) & MASK
    return (total ^ total >> 32) * MIX & MASK
