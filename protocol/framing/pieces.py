"""Formats that cut data into pieces, and put a header with its size before each piece.

Such headers interrupt deflate data, so they are taken out as holes. A follower need not be right:
whatever it takes out is put back exactly, and a mistake costs only the savings on one member.

To add a format, describe its header below, and list it in one of the two tables.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..buffers import Bytes
from ..wire.limits import KIB, MIB

LONGEST_PIECE = 64 * MIB
SHORTEST_FIRST_PIECE = 1 * KIB
"""Of a zlib member. A shorter one is all of its member, so there is nothing to follow."""
MOST_TRIES = 256
"""In one search, so that text full of numbers takes little time."""


class Format(NamedTuple):
    header: re.Pattern[bytes]
    """All that lies between two pieces. Its group has the size of the next."""
    size_from: Callable[[bytes], int]
    longest_header: int


CHUNK = Format(
    re.compile(rb"\r\n([0-9a-fA-F]{1,32})(?:[ \t;][^\r\n]{0,200})?\r\n"), partial(int, base=16), 240
)
PNG = Format(re.compile(rb"....(....)IDAT", re.DOTALL), int.from_bytes, 12)
PG_DUMP = Format(
    re.compile(rb"\0(..[\0-\x10]\0)", re.DOTALL), partial(int.from_bytes, byteorder="little"), 5
)

AROUND_ANYTHING = (CHUNK, CHUNK)
"""The outermost first: HTTP/1's chunks, and then S3's, which may lie inside those.

A piece can hold anything, so their headers are searched for."""
AROUND_ZLIB = (PNG, PG_DUMP)
"""These are looked for only just before a member. Within one, they would be its stored contents."""


class PieceFollower:
    """Goes from each header to the next, through the frames of a stream."""

    __slots__ = ("_format", "_left", "_searches", "_seen")

    def __init__(self, format: Format, left: int | None = None) -> None:
        """`left` is the size of the piece that comes first. Without it, the follower searches."""
        self._format = format
        self._left = left
        """Of the current piece. None while it is not known where the next header lies."""
        self._searches = left is None
        self._seen = b""
        """The last bytes, if they may be the start of a header."""

    def find_holes(self, data: Bytes, most: int) -> list[int]:
        """In the stream's next bytes. Sizes in turn: of bytes to keep, and of bytes to take out."""
        kept_from, longest = len(self._seen), self._format.longest_header
        whole, self._seen = b"".join((self._seen, data)), b""
        at, holes = 0, list[int]()
        while at < len(whole):
            if self._left is None:
                if (start := self._search(whole, at)) is None:
                    self._seen = whole[at:][-longest:] if self._searches else b""
                    break
                at, self._left = start, 0
            elif self._left:
                size = min(self._left, len(whole) - at)
                at, self._left = at + size, self._left - size
            elif len(holes) >= 2 * most:
                self._left = None
                break
            else:
                start, at = max(at, kept_from), self._pass_header(whole, at)
                if at > start:
                    holes += start - kept_from, at - start
                    kept_from = at
        return holes

    def _pass_header(self, data: bytes, at: int) -> int:
        """Returns where it ends, which is where it starts if there is none after all."""
        if found := self._format.header.match(data, at):
            self._left = _size_in(self._format, found)
            return found.end()
        if len(data) - at < self._format.longest_header:
            self._seen = data[at:]  # The rest of it is probably in the next frame.
            return len(data)
        self._left = None
        return at

    def _search(self, data: bytes, at: int) -> int | None:
        """For a header whose piece is followed by another header, as far as can be seen."""
        header, longest = self._format.header, self._format.longest_header
        for _ in range(MOST_TRIES * self._searches):
            if (found := header.search(data, at)) is None:
                break
            if (size := _size_in(self._format, found)) is not None:
                end = found.end() + size
                if end + longest > len(data) or header.match(data, end):
                    return found.start()
            at = found.start() + 1
        return None


def follower_after(behind: bytes, passed: int) -> PieceFollower | None:
    """If the bytes `behind` a member are a piece's header. It starts `passed` bytes after that."""
    for format in AROUND_ZLIB:
        found = format.header.fullmatch(behind[-format.longest_header :])
        if found and (size := _size_in(format, found) or 0) >= SHORTEST_FIRST_PIECE:
            return PieceFollower(format, max(size - passed, 0))
    return None


def _size_in(format: Format, header: re.Match[bytes]) -> int | None:
    """None if no piece follows."""
    size = format.size_from(header[1])
    return size if 0 < size <= LONGEST_PIECE else None
