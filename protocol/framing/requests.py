"""Where a client's requests keep their secrets: in their heads, and at the start of their bodies.

Each grammar is a generator that says what comes next. `privacy.py` runs it over the stream.
"""

import re
from collections.abc import Generator
from typing import NamedTuple

from ..wire.limits import KIB
from .http2 import DATA, END_STREAM, HEADER_SIZE, read_header

PRIVATE_START = 8 * KIB
"""Of each body. A form or a call with a password in it is seldom longer."""
LARGE_BODY = 64 * KIB
MAX_OPEN_BODIES = 32
"""HTTP/2 uploads that are counted at once. One that is forgotten has a private start again."""

_SHORTEST_METHOD = 3
_REQUEST_LINE = re.compile(rb"[A-Z_-]+ .* HTTP/1\.[01]", re.DOTALL)
_LENGTH = re.compile(rb"content-length:[ \t]*([0-9]{1,18})", re.IGNORECASE)
_CHUNKED = re.compile(rb"transfer-encoding:.*chunked", re.IGNORECASE)
_CHUNK_SIZE = re.compile(rb"[0-9a-fA-F]{1,15}")
_ARCHIVES = (b"\x1f\x8b\x08", b"PK\x03")

_PREFACE_LINE, _PREFACE_REST = b"PRI * HTTP/2.0", b"\r\nSM\r\n\r\n"
# PRIORITY, RST_STREAM, SETTINGS, PING and WINDOW_UPDATE, which come in the middle of uploads.
_HOUSEKEEPING = (2, 3, 4, 6, 8)


class Line(NamedTuple):
    """Is answered with the line, without its ending, and without its middle if it is long."""

    private: bool


class Take(NamedTuple):
    """Is answered with that many bytes."""

    private: bool
    size: int


class Skip(NamedTuple):
    private: bool
    size: int


Part = Line | Take | Skip
Grammar = Generator[Part, bytes]


def http() -> Grammar:
    """It returns when the stream turns out not to be HTTP, or is no longer."""
    while _REQUEST_LINE.fullmatch(line := (yield from _first_line())):
        length, is_chunked = 0, False
        while field := (yield Line(True)):
            length = int(found[1]) if (found := _LENGTH.match(field)) else length
            is_chunked |= _CHUNKED.match(field) is not None
        yield from _chunks() if is_chunked else _whole_body(length)
    if line == _PREFACE_LINE:
        yield Skip(True, len(_PREFACE_REST))
        yield from _http2()


def _first_line() -> Generator[Part, bytes, bytes]:
    """Another protocol may have no lines at all, so the method is looked at first."""
    start = b""
    while not start:  # Blank lines may come between requests.
        start = (yield Take(True, _SHORTEST_METHOD)).lstrip(b"\r\n")
    return start + (yield Line(True)) if start.isupper() and start.isalpha() else start


def _whole_body(size: int) -> Grammar:
    seen = 0
    if size >= LARGE_BODY:
        # An archive is no form, and cannot be unpacked without its start.
        start = yield Take(False, len(_ARCHIVES[0]))
        size, seen = size - len(start), PRIVATE_START if start in _ARCHIVES else len(start)
    yield from _piece_of_body(size, seen)


def _chunks() -> Grammar:
    seen = 0
    while (found := _CHUNK_SIZE.match((yield Line(False)))) and (size := int(found[0], 16)):
        yield from _piece_of_body(size, seen)
        yield Line(False)
        seen += size
    while (yield Line(True)):
        pass  # Trailers.


def _http2() -> Grammar:
    bodies: dict[int, int] = {}
    has_ended = False
    while True:
        # What is private ends the block before it, as the end of a body should.
        size, kind, flags, stream = read_header((yield Take(has_ended, HEADER_SIZE)))
        has_ended = kind == DATA and bool(flags & END_STREAM)
        if kind != DATA:
            yield Skip(kind not in _HOUSEKEEPING, size)
            continue
        yield from _piece_of_body(size, seen := bodies.pop(stream, 0))
        if not has_ended:
            bodies[stream] = seen + size
        if len(bodies) > MAX_OPEN_BODIES:
            del bodies[next(iter(bodies))]


def _piece_of_body(size: int, seen: int) -> Grammar:
    if private := min(max(PRIVATE_START - seen, 0), size):
        yield Skip(True, private)
    if size > private:
        yield Skip(False, size - private)
