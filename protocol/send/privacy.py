"""Finds the private bytes in what a client sends, once a site has ended its TLS.

They cross as they are: not compressed, not compared with the cache, and not kept in it. So their
size on the link says no more about them than the client's own TLS would have.
"""

import sys

from ..codec.chunker import MIN_STORED
from ..framing.requests import PRIVATE_START, Grammar, Line, Part, Skip, Take, http
from ..wire.limits import SMALL_FRAME

MAX_PIECES = 3
"""That one read is divided into."""
MAX_PARTS = 16384
"""In one read. Following more would hold up other streams, so all the rest is then private."""
LINE_ENDS = 64
"""How much is kept of each end of a line."""

_ALL_THE_REST = Skip(True, sys.maxsize)


class PrivateParts:
    """Follows HTTP/1 and HTTP/2. In another protocol, a request is whatever follows a reply."""

    __slots__ = ("_grammar", "_part", "_replied", "_seen", "_since_reply")

    def __init__(self) -> None:
        self._grammar: Grammar = http()
        self._part: Part | None = next(self._grammar)
        """None once the stream is not HTTP."""
        self._seen = b""
        """Of that part."""
        self._replied = self._since_reply = 0

    @property
    def comes_next(self) -> bool:
        """Whether the next byte is sure to be private."""
        return self._part is not None and self._part.private

    def find(self, data: memoryview, replied: int) -> range:
        """One range with all the private bytes of the stream's next `data`.

        `replied` is how many bytes the client has been given so far.
        """
        if replied != self._replied:
            self._replied, self._since_reply = replied, 0
        spans = self._follow(bytes(data)) if self._part is not None else []
        if self._part is None and self._since_reply < PRIVATE_START:
            spans.append((0, min(PRIVATE_START - self._since_reply, len(data))))
        self._since_reply += len(data)
        if not spans:
            return range(0)
        if len(data) <= SMALL_FRAME:  # It may have come without credit for a second frame.
            return range(len(data))
        start, stop = min(it[0] for it in spans), max(it[1] for it in spans)
        # Crumbs are not worth frames of their own.
        return range(
            0 if start < MIN_STORED else start, len(data) if len(data) - stop < MIN_STORED else stop
        )

    def _follow(self, data: bytes) -> list[tuple[int, int]]:
        spans, at, parts = [], 0, 0
        while at < len(data) and (part := self._part) is not None:
            if (parts := parts + 1) > MAX_PARTS:
                part = _ALL_THE_REST
            start, at = at, self._advance(part, data, at)
            if part.private:
                spans.append((start, at))
        if self._part is None:
            self._since_reply = -at  # The other protocol's first request starts here.
        return spans

    def _advance(self, part: Part, data: bytes, at: int) -> int:
        """To the end of the part, or of the data."""
        if isinstance(part, Line):
            end = data.find(b"\n", at) + 1 or len(data)
            line = self._seen + data[at:end]
            self._seen = line[:LINE_ENDS] + line[LINE_ENDS:][-LINE_ENDS:]
            if line.endswith(b"\n"):
                self._answer(self._seen.rstrip(b"\r\n"))
            return end
        end = min(at + part.size, len(data))
        if isinstance(part, Take):
            self._seen += data[at:end]
        if end - at < part.size:
            self._part = part._replace(size=part.size - (end - at))
        else:
            self._answer(self._seen)
        return end

    def _answer(self, seen: bytes) -> None:
        self._seen = b""
        try:
            self._part = self._grammar.send(seen)
        except StopIteration:
            self._part = None
