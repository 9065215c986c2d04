"""What crosses a link. A packet is one WebSocket message: a MessagePack array of these."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ..buffers import Bytes
from ..errors import ProtocolError
from .limits import (
    MAX_BLOCK,
    MAX_BODY,
    MAX_MESSAGES,
    MAX_OFFERED,
    MAX_OFFERED_ANCHORS,
    MAX_PROTOCOL_NAME,
    MAX_PROTOCOLS,
    MAX_SEGMENTS,
    MAX_SIGNATURES,
    MAX_SIGNED,
    MAX_SLICE,
    MAX_STREAMS,
    MAX_WINDOW,
)
from .request import Request

MAX_REASON = 512

Count = Annotated[int, Meta(ge=0, lt=1 << 62)]
Window = Annotated[int, Meta(ge=0, le=MAX_WINDOW)]
StreamPositions = Annotated[list[tuple[Count, Count]], Meta(max_length=2 * MAX_STREAMS)]
Reason = Annotated[str, Meta(max_length=MAX_REASON)]
ProtocolName = Annotated[str, Meta(max_length=MAX_PROTOCOL_NAME, pattern=r"\A[ -~]+\Z")]


class _Message(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An array that starts with its tag. A later release may add fields at the end."""


class Slice(_Message, frozen=True, tag=0):
    """Part of the body of a frame, or of an answer about that frame."""

    stream: Count
    index: Count
    at: Count
    total: Annotated[int, Meta(gt=0, le=MAX_BODY)]
    data: Annotated[memoryview, Meta(min_length=1, max_length=MAX_SLICE)]


class Ack(_Message, frozen=True, tag=1):
    """The receiver answers for this many frames, so the sender may let them go."""

    stream: Count
    frames: Count
    window: Window
    """How much may be unacknowledged beyond them."""


class Open(_Message, frozen=True, tag=2):
    stream: Count
    request: Request


class Opened(_Message, frozen=True, tag=3):
    stream: Count


class Reset(_Message, frozen=True, tag=4):
    """The stream is over at once, whatever is still on its way."""

    stream: Count
    cause: Count
    reason: Reason


class Repair(_Message, frozen=True, tag=5):
    stream: Count
    index: Count
    segments: Annotated[list[Count], Meta(min_length=1, max_length=MAX_SEGMENTS)]


class Rewind(_Message, frozen=True, tag=6):
    """The receiver dropped the frames from `index` on, and now has room for them."""

    stream: Count
    index: Count


class Ping(_Message, frozen=True, tag=7):
    stamp: Count


class Pong(_Message, frozen=True, tag=8):
    stamp: Count


class Drain(_Message, frozen=True, tag=9):
    """This process is stopping: open new streams elsewhere."""


class Close(_Message, frozen=True, tag=10):
    """The link ends for good, with all its streams."""

    reason: Reason


class Sync(_Message, frozen=True, tag=11):
    """The end of what follows the hellos: which streams this process still has."""

    resumed: bool
    last_seen: Count
    """The newest stream that the other site is known to have opened."""
    streams: StreamPositions
    """Each with the first frame that this process does not have."""


class Credit(_Message, frozen=True, tag=12):
    """How much may be unacknowledged from now on: in all streams together, and in any one."""

    serial: Count
    limit: Count
    window: Window


class Settled(_Message, frozen=True, tag=13):
    """The sender has heard that Credit, and is within its limit."""

    serial: Count


class Positions(_Message, frozen=True, tag=14):
    """Ahead of a Sync: streams that it has no room for."""

    streams: StreamPositions


class Partial(_Message, frozen=True, tag=15):
    """Ahead of a Sync: this process has the first `at` bytes of a body."""

    stream: Count
    index: Count
    at: Count
    total: Count
    check: Annotated[bytes, Meta(min_length=8, max_length=8)]
    """Their XXH3 hash."""


class StartTls(_Message, frozen=True, tag=16):
    """Speak TLS to the target from now on, unless it has already spoken."""

    stream: Count
    protocols: Annotated[tuple[ProtocolName, ...], Meta(max_length=MAX_PROTOCOLS)]
    """To offer by ALPN."""


class TlsStarted(_Message, frozen=True, tag=17):
    """The target is verified, and all of the stream's bytes lie inside that TLS."""

    stream: Count
    protocol: ProtocolName | None
    wants_certificate: bool
    """The target asked for a client certificate, and got none."""


class Stock(_Message, frozen=True, tag=18):
    """What this site holds for its peer, so that the peer knows whether offers could pay."""

    older: bool
    """It has blocks that did not cross in this session."""
    capacity: Count
    """Of its cache, or 0 if that is unknown."""


class Offer(_Message, frozen=True, tag=19):
    """Blocks that are about to be sent. Does the peer have them, or any like them?"""

    serial: Count
    names: Annotated[bytes, Meta(max_length=8 * MAX_OFFERED)]
    """0 stands for a block that is not yet whole."""
    counts: Annotated[bytes, Meta(max_length=MAX_OFFERED)]
    """How many of the anchors are each block's."""
    anchors: Annotated[bytes, Meta(max_length=8 * MAX_OFFERED_ANCHORS)]
    eagerness: Count
    """Which similar blocks to sign: 0 for none, 1 for those much alike, 2 for any."""
    fresh: bool
    """The sender has forgotten all earlier signatures."""


class Signatures(_Message, frozen=True, tag=20):
    """The answer to an offer."""

    serial: Count
    held: Annotated[bytes, Meta(max_length=MAX_OFFERED // 8)]
    """A bit for each block, lowest first: this site has one of that name."""
    similar: Annotated[bytes, Meta(max_length=8 * MAX_SIGNED)]
    """Names."""
    sizes: Annotated[list[Annotated[int, Meta(ge=0, le=MAX_BLOCK)]], Meta(max_length=MAX_SIGNED)]
    """Of the first of those, whose signatures follow. The rest were signed earlier, if at all."""
    signatures: Annotated[bytes, Meta(max_length=MAX_SIGNATURES)]


Message = (
    Slice | Ack | Open | Opened | Reset | Repair | Rewind | Ping | Pong | Drain | Close | Sync
    | Credit | Settled | Positions | Partial | StartTls | TlsStarted | Stock | Offer | Signatures
)  # fmt: skip

_encoder = msgspec.msgpack.Encoder()
_decoder = msgspec.msgpack.Decoder(Annotated[list[Message], Meta(max_length=MAX_MESSAGES)])


def pack(messages: list[Message]) -> bytes:
    return _encoder.encode(messages)


def unpack(packet: Bytes) -> list[Message]:
    try:
        return _decoder.decode(packet)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ProtocolError(f"malformed message: {str(error)[:200]}") from None
