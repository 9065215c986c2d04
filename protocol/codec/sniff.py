"""Tells encrypted and compressed data by its first bytes, so that status can explain poor savings.

Each site has a `Sniffer` for each direction of a stream, which sees the frames in order once they
have crossed. It looks for a format's signature near the start of each, and takes the stream to be
in that format until the next signature, the next HTTP message, or a frame that compresses well.
Both sites see the same frames, so they agree with no message between them.
"""

import re
from collections import Counter

from ..buffers import Bytes
from ..counts import ByteCounts
from ..wire.limits import KIB
from ..wire.request import Request

# Far enough in for protocols that start TLS after a greeting, as PostgreSQL and SMTP do.
SNIFFED_BYTES = 4096
GLANCE, ONE_IN = 256, 256
"""Unless it starts a stream or an HTTP message, a frame gets a glance. One that saved little gets
this share of its size, if that is more."""

_HANDSHAKE = re.compile(
    rb"(?P<tls>\x16\x03[\x00-\x04]..[\x01\x02]\x00..\x03[\x00-\x03])|(?P<ssh>SSH-(?:2\.0|1\.99)-)",
    re.DOTALL,
)
_HTTP_MESSAGE = re.compile(rb"HTTP/1\.[01] \d|(?:POST|PUT|PATCH) /")
# Each is long enough that chance makes one in no more than a frame of a million.
_SIGNATURES = (
    (rb"\x1f\x8b\x08[\x00-\x1f]....[\x00\x02\x04][\x00-\x0d\x13\xff]", "deflate"),
    (rb"PK\x03\x04..[^\x01\x09].\x08\x00", "deflate"),
    (rb"PK\x03\x04..[\x01\x09].[\x08\x63]\x00", "encrypted_file"),
    (rb"PGDMP\x01(?:[\x0c-\x0e]|[\x0f-\x1f]....\x01)", "deflate"),
    (rb"\x28\xb5\x2f\xfd", "zstd"),
    (rb"\xfd7zXZ\x00", "xz"),
    (rb"BZh[1-9]1AY&SY", "bzip2"),
    (rb"\x04\x22\x4d\x18[\x40-\x7f]", "lz4"),
    (rb"Salted__", "encrypted_file"),
    (rb"age-encryption\.org/v1\n", "encrypted_file"),
)
# A group ends each, since one at the start would keep `re` from skipping to the first bytes.
_SIGNATURE = re.compile(b"|".join(pattern + b"()" for pattern, _ in _SIGNATURES), re.DOTALL)


def starts_encryption(data: Bytes) -> bool:
    return _HANDSHAKE.match(data) is not None


class Sniffer:
    __slots__ = ("_format", "_request", "_seen", "_unpacks", "unsaved")

    def __init__(self, request: Request, unpacks: bool) -> None:
        """`unpacks` says that both sites allow it."""
        self.unsaved: Counter[str] = Counter()
        """Bytes that crossed the link, by their format or another cause: see `_cause`."""
        self._request, self._unpacks = request, unpacks
        self._format: str | None = None
        self._seen = 0

    def note(self, pieces: list[Bytes], saved: ByteCounts, inflated: bool, repaired: bool) -> int:
        """Returns how many bytes crossed as deflate data that was not inflated."""
        if not (size := sum(map(len, pieces))):
            return 0
        crossed = size - saved.reference - saved.delta - saved.compression - saved.unpacking
        if self._format not in ("tls", "ssh"):
            self._look(pieces, size if 2 * crossed > size else 0)
        if 2 * saved.compression > size:
            self._format = None
        self._seen += size
        is_dense = self._request.compress and size >= KIB and 16 * saved.compression < crossed
        if cause := self._cause(inflated, repaired, is_dense):
            self.unsaved[cause] += crossed
        return crossed if cause in ("deflate", "deflate_off") else 0

    def _look(self, pieces: list[Bytes], size: int) -> None:
        is_early, start = self._seen < SNIFFED_BYTES, pieces[0]
        if len(start) < SNIFFED_BYTES and len(pieces) > 1:
            start = b"".join((start, pieces[1][:SNIFFED_BYTES]))
        if is_early and (handshake := _HANDSHAKE.match(start)):
            self._format = handshake.lastgroup
            return
        if is_message := _HTTP_MESSAGE.match(start):
            self._format = None
        end = SNIFFED_BYTES if is_early or is_message else max(GLANCE, size // ONE_IN)
        if (found := _SIGNATURE.search(start, 0, end)) and found.lastindex:
            self._format = _SIGNATURES[found.lastindex - 1][1]

    def _cause(self, inflated: bool, repaired: bool, is_dense: bool) -> str | None:
        if not self._request.dedup:
            return "dedup_off"
        if repaired:
            return "repaired"
        if inflated:
            return "inflated"
        if self._format == "deflate":
            return "deflate" if self._unpacks else "deflate_off"
        return self._format or ("random" if is_dense else None)
