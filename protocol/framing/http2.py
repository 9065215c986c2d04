"""Takes HTTP/2's frame headers out of a gzip or zip body, until another body interrupts it."""

import struct

from ..wire.limits import KIB, MAX_HOLES

_HEADER = struct.Struct(">3sBBI")
_DATA, _LAST_TYPE, _END_STREAM = 0, 9, 1
_SIGNATURES = b"\x1f\x8b\x08", b"PK\3\4"
MOST_TRIES = 64
MOST_SKIPPED = 1 * KIB
"""A frame of another kind, such as a ping, is taken out whole."""


class FrameRemover:
    """It need not be right: whatever it takes out is put back exactly."""

    __slots__ = ("_header", "_is_kept", "_is_last", "_left", "_stream")

    def __init__(self) -> None:
        self._stream = 0
        """The one that is being followed, if any."""
        self._header = b""
        self._left = 0
        """Of a frame's payload."""
        self._is_kept = self._is_last = False

    def find_holes(self, data: bytes) -> list[int]:
        """Sizes in turn: of bytes to keep, and of bytes to take out."""
        holes: list[int] = []
        at = kept_from = 0
        while at < len(data) and len(holes) < 2 * MAX_HOLES:
            if not self._stream:
                at = self._find_body(data, at)
                continue
            is_hole = not (self._left and self._is_kept)
            size = min(self._left or _HEADER.size - len(self._header), len(data) - at)
            if self._left:
                self._left -= size
            else:
                self._take_header(self._header + data[at : at + size])
            if is_hole:
                holes += at - kept_from, size
                kept_from = at + size
            at += size
            if self._is_last and not self._left:
                self._stream = 0
        if at < len(data):
            self._stream = 0
        return holes

    def _find_body(self, data: bytes, at: int) -> int:
        """Where the header of a body's first frame starts, or else the end."""
        found = len(data)
        for signature in _SIGNATURES:
            start = at + _HEADER.size - 1
            for _ in range(MOST_TRIES):
                if (start := data.find(signature, start + 1, found)) < 0:
                    break
                size, kind, flags, stream = _HEADER.unpack_from(data, start - _HEADER.size)
                if (kind, flags) == (_DATA, 0) and any(size) and stream % 2 and stream < 1 << 24:
                    found, self._stream = start - _HEADER.size, stream
                    break
        self._header, self._left, self._is_last = b"", 0, False
        return found

    def _take_header(self, header: bytes) -> None:
        self._header = header if len(header) < _HEADER.size else b""
        if self._header:
            return
        size, kind, flags, stream = _HEADER.unpack(header)
        self._left, self._is_kept = int.from_bytes(size), kind == _DATA
        self._is_last = stream == self._stream and bool(flags & _END_STREAM)
        is_small = kind <= _LAST_TYPE and self._left <= MOST_SKIPPED
        if not (stream == self._stream if self._is_kept else is_small):
            self._stream = 0
