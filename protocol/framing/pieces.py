"""Takes the chunk headers out of HTTP bodies, since they interrupt whatever the body holds."""

import re
from enum import Enum, auto

from ..wire.limits import MAX_HOLES

_ANNOUNCED = b"hunked\r\n"
_BLANK_LINE = b"\r\n\r\n"
MAX_HEAD = 64 << 10
MAX_LINE = 256
_SIZE_LINE = re.compile(rb"(?:\r\n)?([0-9a-fA-F]{1,12})(?:[ \t;][^\r\n]*)?\r\n")


class _State(Enum):
    ELSEWHERE = auto()
    IN_HEAD = auto()
    AT_SIZE = auto()
    IN_CHUNK = auto()


class ChunkRemover:
    """It need not be right: whatever it takes out is put back exactly."""

    __slots__ = ("_left", "_seen", "_state")

    def __init__(self) -> None:
        self._state = _State.ELSEWHERE
        self._seen = b""
        """The last few bytes, or all so far of a line with a size."""
        self._left = 0
        """Of a chunk, or of the longest head."""

    def find_holes(self, data: bytes) -> list[int]:
        """Sizes in turn: of bytes to keep, and of bytes to take out."""
        holes: list[int] = []
        at = kept_from = 0
        while at < len(data) and len(holes) < 2 * MAX_HOLES:
            if self._state is _State.AT_SIZE:
                end = self._take_size(data, at)
                if end > at:
                    holes += at - kept_from, end - at
                    at = kept_from = end
            elif self._state is _State.IN_CHUNK:
                size = min(self._left, len(data) - at)
                at, self._left = at + size, self._left - size
                self._state = _State.IN_CHUNK if self._left else _State.AT_SIZE
            else:
                at = self._read_head(data, at)
        if at < len(data):
            self._state, self._seen = _State.ELSEWHERE, b""
        return holes

    def _read_head(self, data: bytes, at: int) -> int:
        in_head = self._state is _State.IN_HEAD
        wanted, seen = _BLANK_LINE if in_head else _ANNOUNCED, self._seen
        stop = min(at + self._left, len(data)) if in_head else len(data)
        across = (seen + data[at : at + len(wanted) - 1]).find(wanted)
        if across < 0 and (found := data.find(wanted, at, stop)) < 0:
            self._seen = (seen + data[max(at, stop - len(wanted)) : stop])[1 - len(wanted) :]
            self._left -= stop - at
            self._state = _State.IN_HEAD if in_head and self._left else _State.ELSEWHERE
            return stop
        self._state, self._left = _State.AT_SIZE if in_head else _State.IN_HEAD, MAX_HEAD
        self._seen = b"" if in_head else b"\r\n"
        return (found if across < 0 else at + across - len(seen)) + len(wanted)

    def _take_size(self, data: bytes, at: int) -> int:
        """Returns where the hole ends."""
        seen, self._seen = self._seen, b""
        line = seen + data[at : at + MAX_LINE]
        if found := _SIZE_LINE.match(line):
            self._left = int(found[1], 16)
            self._state = _State.IN_CHUNK if self._left else _State.ELSEWHERE
            return at + found.end() - len(seen)
        if len(line) < MAX_LINE and b"\n" not in line[2:]:
            self._seen = line
            return len(data)
        self._state = _State.ELSEWHERE
        return at
