"""Tells apart the bodies that share an HTTP/2 connection.

Each direction of a connection opens with a SETTINGS frame. From there on, every frame's header says
where the next one lies, so the splitter must be shown every byte. It need not be right: whatever
it takes out is put back exactly, and a mistake costs only savings.
"""

import re
from typing import NamedTuple

from ..buffers import Bytes
from ..wire.limits import KIB, MAX_HOLES

HEADER_SIZE = 9
DATA = 0
END_STREAM, PADDED = 0x1, 0x8

WHOLE = 0
"""Stands for a connection that is not HTTP/2, where no stream of that number has a body."""
SEARCHED = 4 * KIB
"""For the first frame. A client's preface, or the HTTP/1 head of an upgrade, may come before it."""

_END_OF_HEAD = b"\r\n\r\n"
_FIRST_FRAME = re.compile(_END_OF_HEAD + rb"\0\0.\x04\0\0\0\0\0", re.DOTALL)


class FrameHeader(NamedTuple):
    size: int
    kind: int
    flags: int
    stream: int


def read_header(data: bytes) -> FrameHeader:
    return FrameHeader(int.from_bytes(data[:3]), data[3], data[4], int.from_bytes(data[5:9]))


class StreamSplitter:
    __slots__ = ("_body_left", "_rest_left", "_seen", "_stream", "_to_search", "is_following")

    def __init__(self) -> None:
        self.is_following = False
        self._to_search = SEARCHED
        self._seen = _END_OF_HEAD
        """The last bytes, if they may be the start of a header."""
        self._stream = self._body_left = self._rest_left = 0
        """Of the current frame. Its rest is padding, or all of a frame that is not DATA."""

    @property
    def is_searching(self) -> bool:
        return self._to_search > 0

    def split(self, data: Bytes) -> dict[int, list[int]]:
        """For each stream with a body in the connection's next bytes, the holes that leave that."""
        at = self._find_first_frame(data) if self.is_searching else 0
        if not self.is_following:
            return {WHOLE: []}
        holes, ends = dict[int, list[int]](), dict[int, int]()
        for _ in range(MAX_HOLES - 1):
            if size := min(self._body_left, len(data) - at):
                holes.setdefault(self._stream, [0]).extend((at - ends.get(self._stream, 0), size))
                ends[self._stream] = at = at + size
                self._body_left -= size
            size = min(self._rest_left, len(data) - at)
            at, self._rest_left = at + size, self._rest_left - size
            if at == len(data):
                return {it: [*holes[it], len(data) - ends[it]] for it in holes}
            at = self._pass_header(data, at)
        self.give_up()  # Frames so small interrupt nothing, and would take long to follow.
        return {WHOLE: []}

    def give_up(self) -> None:
        """For good, since nothing marks where a frame starts."""
        self.is_following, self._to_search, self._seen = False, 0, b""

    def _find_first_frame(self, data: Bytes) -> int:
        """Where to go on in `data`. Any part of the header that came earlier is left in `_seen`."""
        before, searched = len(self._seen), self._seen + data[: self._to_search]
        self._to_search -= len(data)
        if (found := _FIRST_FRAME.search(searched)) is None:
            self._seen = searched[-len(_END_OF_HEAD) - HEADER_SIZE :]
            return 0
        start = found.end() - HEADER_SIZE
        self.is_following, self._to_search, self._seen = True, 0, searched[start:before]
        return max(start - before, 0)

    def _pass_header(self, data: Bytes, at: int) -> int:
        """With the size of any padding, which comes right after it. Returns where that ends."""
        before, seen = len(self._seen), self._seen + data[at : at + HEADER_SIZE + 1]
        size, kind, flags, stream = read_header(seen.ljust(HEADER_SIZE, b"\0"))
        is_padded = kind == DATA and size > 0 and flags & PADDED != 0
        if len(seen) < HEADER_SIZE + is_padded:
            self._seen = seen
            return len(data)
        size -= is_padded
        padding = min(seen[HEADER_SIZE], size) if is_padded else 0
        self._seen, self._stream = b"", stream
        self._body_left = size - padding if kind == DATA else 0
        self._rest_left = size - self._body_left
        return at + HEADER_SIZE + is_padded - before
