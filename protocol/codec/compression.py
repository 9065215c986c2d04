"""zstd, for whatever is left after references and deltas."""

import threading
from collections.abc import Sequence
from functools import lru_cache

import zstandard

from ..buffers import Bytes
from ..errors import ProtocolError
from ..wire.limits import KIB, MAX_FRAME

DEFAULT_LEVEL = 3
MIN_COMPRESSED = 128
# Above this size, a few samples decide whether compressing is worth a try.
PROBE_ABOVE = 32 * KIB
PROBE_SAMPLES = 16
PROBE_SPACING = 8 * KIB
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


class _Contexts(threading.local):
    """zstd's contexts serve one thread at a time, so each thread has its own."""

    def __init__(self) -> None:
        self.compressor = lru_cache(maxsize=2)(_context)
        self.prober = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(pieces: Sequence[Bytes], size: int, level: int) -> bytes | None:
    """None unless the result is smaller than `size`, which is that of the pieces together."""
    if size < MIN_COMPRESSED:
        return None
    packed = _contexts.compressor(level).compress(
        pieces[0] if len(pieces) == 1 else b"".join(pieces)
    )
    # The library's result keeps the room that it set aside for the worst case.
    return bytes(memoryview(packed)) if len(packed) < size else None


def may_shrink(pieces: Sequence[Bytes], size: int) -> bool:
    if size <= PROBE_ABOVE:
        return size >= MIN_COMPRESSED
    samples, at, spacing = [], 0, max(size // PROBE_SAMPLES, PROBE_SPACING)
    for piece in pieces:
        while at < len(piece):
            samples.append(piece[at : at + PROBE_SAMPLE_SIZE])
            at += spacing
        at -= len(piece)
    sample = b"".join(samples)
    return len(_contexts.prober.compress(sample)) < len(sample) * 0.99


def decompress(packed: Bytes, limit: int) -> bytes:
    try:
        size = zstandard.frame_content_size(packed)
        if not 0 < size <= limit:
            raise ProtocolError(f"compressed data claims {size} bytes, and the limit is {limit}")
        return _contexts.decompressor.decompress(packed, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise ProtocolError(f"compressed data is damaged: {error}") from None
