"""Takes a store's records apart. docs/internals/cache-format.md gives their bytes.

A damaged record gives bytes that fail their check later, or anchors that merely mislead.
"""

import struct

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import Parsed
from sendonce.protocol.wire.limits import MAX_BLOCK

HEADER = struct.Struct("<QIIH")
DELTA = struct.Struct("<4sQII")


def parse_records(records: list[Bytes], /) -> Parsed:
    all_anchors, bodies, sizes, deltas = [], [], [], []
    for place, record in enumerate(records):
        _, size, body_size, count = HEADER.unpack_from(bytes(record).ljust(HEADER.size, b"\0"))
        start = HEADER.size + 8 * count
        anchors, body = bytes(record[HEADER.size : start]), memoryview(record)[start:]
        if not 0 < len(body) == body_size <= size <= MAX_BLOCK:
            anchors, body, size = b"", body[:0], 0
        elif DELTA.size <= body_size < size and body[:4] == b"dlta":
            _, base, ops_size, literals_size = DELTA.unpack_from(body)
            body, size = body[DELTA.size :], min(ops_size + literals_size, size)
            deltas.append((place, base, ops_size))
        all_anchors.append(anchors)
        bodies.append(body)
        sizes.append(size)
    return all_anchors, bodies, sizes, deltas
