"""The first message on a link. Its shape is the same in every version, so any two can read it."""

from typing import Annotated
from uuid import UUID

import msgspec
from msgspec import Meta

from ..buffers import Bytes
from ..errors import ProtocolError
from .limits import VERSIONS

CREDIT = "credit"
"""A receiver reserves memory for what it lets its peer send."""
LONG_SYNC = "long-sync"
"""A Sync may take several packets, and may name the bodies that a cut link left unfinished."""
UNPACK = "unpack"
"""A body may describe the deflate data in its frame."""
START_TLS = "start-tls"
"""A site may be asked to start TLS to a target that it has already reached."""
SIGNATURES = "signatures"
"""A sender may ask about blocks that only the receiver has."""
TRACKS = "tracks"
"""A layout may describe several bodies that share a frame, and say where each of them ends."""
INNER_REPAIR = "inner-repair"
"""A receiver may ask for single segments of a frame's plain bytes."""
FEATURES = (CREDIT, LONG_SYNC, UNPACK, START_TLS, SIGNATURES, TRACKS, INNER_REPAIR)

Id = Annotated[bytes, Meta(min_length=16, max_length=16)]
Word = Annotated[str, Meta(max_length=255)]


class Hello(msgspec.Struct, frozen=True):
    uuid: UUID
    """Names the site's cache."""
    name: Word
    process: Id
    """Drawn at each start."""
    seat: Id
    """The same after a restart in place, and different between replicas."""
    secret: Annotated[bytes, Meta(max_length=32)] = b""
    """Chosen by the dialler on the first link to a process, and repeated in order to resume."""
    versions: Annotated[tuple[int, ...], Meta(max_length=32)] = VERSIONS
    features: Annotated[tuple[Word, ...], Meta(max_length=64)] = ()
    """Optional abilities. Those that a site does not know, it ignores."""
    workers: Annotated[int, Meta(ge=1)] | msgspec.UnsetType = msgspec.UNSET
    """How many threads it has for heavy work."""

    @property
    def common_features(self) -> frozenset[str]:
        """Those of the site that sent it which this release has too."""
        return frozenset(self.features).intersection(FEATURES)

    def __repr__(self) -> str:
        return f"Hello({self.name!r}, {self.uuid})"


class _Versions(msgspec.Struct):
    versions: Annotated[tuple[int, ...], Meta(max_length=32)]


def pack_hello(hello: Hello) -> bytes:
    return msgspec.msgpack.Encoder(uuid_format="bytes").encode(hello)


def unpack_hello(data: Bytes) -> Hello:
    try:
        theirs = msgspec.msgpack.decode(data, type=_Versions).versions
        if not set(theirs) & set(VERSIONS):
            raise ProtocolError(
                f"no common protocol version: this site speaks {list(VERSIONS)} and the peer "
                f"speaks {list(theirs)}; upgrade the older one"
            )
        return msgspec.msgpack.decode(data, type=Hello)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ProtocolError(f"malformed hello: {str(error)[:200]}") from None
