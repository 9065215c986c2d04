"""The headers that come before deflate data: those of gzip, zip and zlib."""

import struct

from ...buffers import Bytes
from ...wire.unpacking import START
from .. import kernel

LONGEST_HEADER = 4096
MOST_SIGNATURES = 16384
"""Looked at in one frame."""
_FIRST_BYTES = b"\x1fPx"

_GZIP, _GZIP_SIZE = b"\x1f\x8b\x08", 10
_HAS_CRC, _HAS_EXTRA, _HAS_NAME, _HAS_COMMENT, _RESERVED = 2, 4, 8, 16, 0xE0
_ZIP, _ZIP_FIELDS = b"PK\3\4", struct.Struct("<6xHH16xHH")
_ENCRYPTED, _DEFLATED = 1, 8
# Chance bytes after a signature hardly ever stay valid for this long.
_TRIAL_SIZE, _LEAST_TRIAL, _LEAST_PLAIN = 256, 128, 64


def next_header(data: Bytes, at: int) -> tuple[int, int | None]:
    """Where the next may start, and where its deflate data does if it is one.

    That is at or past the end if the header is not whole. With no signature, both are the size.
    """
    start = kernel.find_signature(data, at)
    if start == len(data):
        return start - (at < start and data[-1] in _FIRST_BYTES), start
    if data[start] == ord("x"):
        return start, start + 2
    head = bytes(data[start : start + LONGEST_HEADER])
    size = _zip_size(head) if head[0] == _ZIP[0] else _gzip_size(head)
    return start, None if size is None or size >= LONGEST_HEADER else start + size


def may_hold_start(data: Bytes) -> bool:
    """Whether deflate data starts here. A start in the last few bytes cannot be told yet."""
    start = -1
    for _ in range(MOST_SIGNATURES):
        start, end = next_header(data, start + 1)
        # Chance seldom makes one of these, and the header of a piece may interrupt it anywhere.
        if data[start : start + 3] == _GZIP and end is not None:
            return True
        if end is None:
            continue
        if end + _LEAST_TRIAL > len(data):
            return False
        status, plain = try_start(data, end)
        if status != kernel.BAD and (status != kernel.ENDED or len(plain) >= _LEAST_PLAIN):
            return True
    return False


def try_start(data: Bytes, at: int) -> tuple[int, bytes]:
    """Inflate a few bytes, as if a member started here."""
    status, _, plain, _ = kernel.inflate(*START, data[at : at + _TRIAL_SIZE], _TRIAL_SIZE)
    return status, plain


def _gzip_size(head: bytes) -> int | None:
    if not _GZIP.startswith(head[:3]):
        return None
    if len(head) < _GZIP_SIZE + 2:
        return _GZIP_SIZE if len(head) < 4 or not head[3] else len(head)
    flags, size = head[3], _GZIP_SIZE
    if flags & _HAS_EXTRA:
        size += 2 + int.from_bytes(head[size : size + 2], "little")
    for text in (_HAS_NAME, _HAS_COMMENT):
        if flags & text:
            size = head.find(0, size) + 1 or max(size, len(head))
    return None if flags & _RESERVED else size + (2 if flags & _HAS_CRC else 0)


def _zip_size(head: bytes) -> int | None:
    if not _ZIP.startswith(head[:4]):
        return None
    if len(head) < _ZIP_FIELDS.size:
        return _ZIP_FIELDS.size
    flags, method, name, extra = _ZIP_FIELDS.unpack_from(head)
    is_deflate = method == _DEFLATED and not flags & _ENCRYPTED
    return int(_ZIP_FIELDS.size + name + extra) if is_deflate else None
