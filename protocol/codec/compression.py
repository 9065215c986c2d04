"""zstd, for whatever is left after references and deltas."""

from collections.abc import Sequence
from functools import lru_cache

import zstandard

from ..buffers import Bytes
from ..errors import ProtocolError
from ..wire.limits import KIB, MAX_FRAME

DEFAULT_LEVEL = 3
MIN_COMPRESSED = 128
# Above this size, a few samples decide whether compressing is worth a try.
PROBE_ABOVE = 64 * KIB
PROBE_SAMPLES = 16
PROBE_SAMPLE_SIZE = 1 * KIB
# Holds a compressor to a few MiB at any level.
MAX_TABLE_LOG = 19


def _context(level: int) -> zstandard.ZstdCompressor:
    if level <= DEFAULT_LEVEL:
        return zstandard.ZstdCompressor(level=level)
    usual = zstandard.ZstdCompressionParameters.from_level(level, source_size=MAX_FRAME)
    bounded = zstandard.ZstdCompressionParameters.from_level(
        level,
        source_size=MAX_FRAME,
        hash_log=min(usual.hash_log, MAX_TABLE_LOG),
        chain_log=min(usual.chain_log, MAX_TABLE_LOG),
    )
    return zstandard.ZstdCompressor(compression_params=bounded)


class Compressor:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._context = lru_cache(maxsize=2)(_context)

    def compress(self, pieces: Sequence[Bytes], size: int, level: int) -> bytes | None:
        """None unless the result is smaller than `size`, which is that of the pieces together."""
        if size < MIN_COMPRESSED:
            return None
        packed = self._context(level).compress(b"".join(pieces))
        # The library's result keeps the room that it set aside for the worst case.
        return bytes(memoryview(packed)) if len(packed) < size else None


_prober = zstandard.ZstdCompressor(level=1)
_decompressor = zstandard.ZstdDecompressor()


def may_shrink(pieces: Sequence[Bytes], size: int) -> bool:
    if size <= PROBE_ABOVE:
        return size >= MIN_COMPRESSED
    samples, at = [], 0
    for piece in pieces:
        while at < len(piece):
            samples.append(piece[at : at + PROBE_SAMPLE_SIZE])
            at += size // PROBE_SAMPLES
        at -= len(piece)
    sample = b"".join(samples)
    return len(_prober.compress(sample)) < len(sample) * 0.99


def decompress(packed: Bytes, limit: int) -> bytes:
    try:
        size = zstandard.frame_content_size(packed)
        if not 0 < size <= limit:
            raise ProtocolError(f"compressed data claims {size} bytes, and the limit is {limit}")
        return _decompressor.decompress(packed, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise ProtocolError(f"compressed data is damaged: {error}") from None
