"""zstd on many blocks in one call, each as a frame of its own.

A call for each block would hand the GIL over and win it back each time. Builds of zstandard that
use the system's zstd have no such calls, and take the blocks one by one.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import zstandard

from ..protocol.buffers import Bytes

Parameters = zstandard.ZstdCompressionParameters

COMPACT = Parameters.from_level(1, hash_log=12, min_match=7)
"""Level 1, with a table that fits the processor's nearest cache: a tenth faster, for 4% more room.
Level 3 takes 40% longer than level 1, for 5% less."""
QUICK = Parameters.from_level(-1, hash_log=12, min_match=7)
"""It only finds repeats: a third faster to read than COMPACT, for a fifth more room."""
FEW_MATCHES = Parameters.from_level(1, hash_log=6, min_match=7)
"""Digits and the like shrink by their uneven bytes, and looking for repeats doubles the time."""
FEWEST_FOR_A_TRIAL, MOST_FOR_A_TRIAL = 16, 64
"""Pieces that one of them stands for."""


class Preference(NamedTuple):
    usual: Parameters
    kept_below: float
    """They are used while their result is under this share of what FEW_MATCHES gives."""


FOR_ROOM = Preference(COMPACT, 0.93)
FOR_SPEED = Preference(QUICK, 1.15)


def compress_suitably(pieces: Sequence[Bytes], preference: Preference) -> list[Bytes]:
    """As preferred or with FEW_MATCHES, by a trial. Too few pieces for one get COMPACT."""
    usual, kept_below = preference
    compressed = []
    for at in range(0, len(pieces), MOST_FOR_A_TRIAL):
        some, parameters = pieces[at : at + MOST_FOR_A_TRIAL], COMPACT
        if len(some) >= FEWEST_FOR_A_TRIAL:
            trial = [some[len(some) // 2]]
            matched, plain = (len(compress_each(trial, it)[0]) for it in (usual, FEW_MATCHES))
            parameters = usual if matched < kept_below * plain else FEW_MATCHES
        compressed += compress_each(some, parameters)
    return compressed


def compress_each(pieces: Sequence[Bytes], parameters: Parameters = COMPACT) -> list[Bytes]:
    """A piece that would not shrink is given back as it is."""
    compressor = zstandard.ZstdCompressor(compression_params=parameters)
    frames: Any
    if len(pieces) > 1 and "multi_compress_to_buffer" in zstandard.backend_features:
        frames = compressor.multi_compress_to_buffer(list(pieces))
    else:
        frames = map(compressor.compress, pieces)
    return [
        memoryview(frame) if len(frame) < len(piece) else piece
        for frame, piece in zip(frames, pieces, strict=True)
    ]


def expand_each(pieces: list[Bytes], sizes: list[int]) -> list[Bytes]:
    """Undoes `compress_each`, given each piece's size. One that is damaged comes back empty."""
    plain = pieces.copy()
    if shrunk := [at for at, size in enumerate(map(len, pieces)) if size != sizes[at]]:
        expanded = _decompress([pieces[at] for at in shrunk], [sizes[at] for at in shrunk])
        for at, piece in zip(shrunk, expanded, strict=True):
            plain[at] = piece
    return plain


def _decompress(frames: list[Bytes], sizes: list[int]) -> list[Bytes]:
    decompressor = zstandard.ZstdDecompressor()
    if "multi_decompress_to_buffer" in zstandard.backend_features and all(frames) and all(sizes):
        with suppress(zstandard.ZstdError, ValueError):
            together = struct.pack(f"{len(sizes)}Q", *sizes)
            plain: Any = decompressor.multi_decompress_to_buffer(frames, together)
            return [memoryview(piece) for piece in plain]

    def decompress(frame: Bytes, size: int) -> Bytes:
        with suppress(zstandard.ZstdError):
            if zstandard.frame_content_size(frame) == size:
                return decompressor.decompress(frame)
        return b""

    return list(map(decompress, frames, sizes, strict=True))
