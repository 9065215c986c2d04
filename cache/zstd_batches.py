"""zstd on many blocks in one call, each as a frame of its own.

A call for each block would hand the GIL over and win it back each time. Builds of zstandard that
use the system's zstd have no such calls, and take the blocks one by one.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import zstandard

from ..protocol.buffers import Bytes

LEVEL = 1
"""Level 3 takes 40% longer for 5% less space, and the levels below 1 need a third more."""


def compress_each(pieces: Sequence[Bytes]) -> list[Bytes]:
    """A piece that would not shrink is given back as it is."""
    compressor = zstandard.ZstdCompressor(level=LEVEL)
    frames: Any
    if len(pieces) > 1 and "multi_compress_to_buffer" in zstandard.backend_features:
        frames = compressor.multi_compress_to_buffer(list(pieces))
    else:
        frames = map(compressor.compress, pieces)
    return [
        memoryview(frame) if len(frame) < len(piece) else piece
        for frame, piece in zip(frames, pieces, strict=True)
    ]


def expand_each(packed: Sequence[tuple[Bytes, int]]) -> list[Bytes]:
    """Undoes `compress_each`, given each piece's size. One that is damaged comes back empty."""
    shrunk = [(frame, size) for frame, size in packed if len(frame) != size]
    plain = iter(_decompress(shrunk) if shrunk else ())
    return [piece if len(piece) == size else next(plain) for piece, size in packed]


def _decompress(shrunk: list[tuple[Bytes, int]]) -> list[Bytes]:
    decompressor = zstandard.ZstdDecompressor()
    frames, sizes = zip(*shrunk, strict=True)
    if "multi_decompress_to_buffer" in zstandard.backend_features and all(frames) and all(sizes):
        with suppress(zstandard.ZstdError, ValueError):
            together = struct.pack(f"{len(sizes)}Q", *sizes)
            plain: Any = decompressor.multi_decompress_to_buffer(list(frames), together)
            return [memoryview(piece) for piece in plain]

    def decompress(frame: Bytes, size: int) -> Bytes:
        with suppress(zstandard.ZstdError):
            if zstandard.frame_content_size(frame) == size:
                return decompressor.decompress(frame)
        return b""

    return list(map(decompress, frames, sizes))
