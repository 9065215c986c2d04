"""What a peer that breaks the rules might send, each with the reason that its link is closed."""

import struct

import msgspec
import zstandard

from sendonce.protocol.codec.block import digest_of
from sendonce.protocol.wire import limits
from sendonce.protocol.wire.frame import (
    ANSWER,
    CLOSES,
    HAS_UNPACKING,
    PACKED_LITERALS,
    PACKED_RECIPE,
    UNCACHED,
    frame_digest,
    literal_step,
)
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_FRAME, MAX_SLICE
from sendonce.protocol.wire.messages import (
    MAX_REASON,
    Ack,
    Open,
    Ping,
    Repair,
    Reset,
    Rewind,
    Slice,
    Sync,
    pack,
)
from sendonce.protocol.wire.request import Request

STREAM = 3
HUGE = b"\x7f\xff\xff\xff"


def body(steps, literals=b"", flags=0, digest=bytes(16), recipe=None):
    recipe = msgspec.msgpack.encode(steps) if recipe is None else recipe
    return struct.pack("<B16sI", flags, digest, len(recipe)) + recipe + literals


def plain_body(data, index=0, flags=0):
    digest = frame_digest(index, flags, [digest_of(data)])
    return body([literal_step(len(data))], data, flags | UNCACHED, digest)


def whole(data, index=0, stream=STREAM):
    return Slice(stream, index, 0, len(data), memoryview(data))


def frame(*arguments, **options):
    return [pack([whole(body(*arguments, **options))])]


def with_layout(layout, plain=(), flags=0):
    pack_one = msgspec.msgpack.encode
    unpacking = pack_one([False, pack_one(layout), plain, []])
    head = struct.pack("<B16sIBI", flags, bytes(16), 1 | HAS_UNPACKING, 0x90, len(unpacking))
    return [pack([whole(head + unpacking)])]


def copy_op(size):
    """A delta's ops that copy the first `size` bytes, which is under 2 MiB."""
    return bytes([0, size & 127 | 128, size >> 7 & 127 | 128, size >> 14, 0])


def zstd_claiming(size):
    """A zstd frame whose header gives this size, with an empty block."""
    return b"\x28\xb5\x2f\xfd\xe0" + size.to_bytes(8, "little") + b"\x01\x00\x00"


def in_packets(messages):
    step = limits.MAX_MESSAGES
    return [pack(messages[at : at + step]) for at in range(0, len(messages), step)]


def _one(message):
    return [pack([message])]


_REQUEST = Request("", 0)
_BYTE = memoryview(b"x")
_MESSAGE, _RECIPE = "malformed message", "recipe is malformed"
_BOMB = zstandard.compress(bytes(8 * MAX_FRAME))
_UNSIZED = zstandard.ZstdCompressor(write_content_size=False).compress(b"x")
_MISSING = frame([1], flags=CLOSES)
_NAMES = [(copy_op(1), list(range(at, at + 32))) for at in range(0, limits.MAX_REFERENCES, 32)]
_FRAMES = [whole(body([1]), index) for index in range(limits.MAX_FRAMES_IN_FLIGHT + 1)]

_TRACK, _MODEL = [1, [], [0]], [0] * 8
OFFENCES = {
    "too many tracks": (with_layout([[_TRACK] * (limits.MAX_TRACKS + 1)]), "passes a limit"),
    "tracks that keep too much": (with_layout([[[1, [], [MAX_FRAME]]] * 2]), "passes a limit"),
    "too many sizes": (with_layout([[[1, [0] * 4096, [0]]] * 4]), "passes a limit"),
    "a track with no end": (with_layout([[_TRACK] * 2, None, b"", [[0, None, 0]]]), "a limit"),
    "a hole with no size": (with_layout([[[1, [5], [0]]]]), "a hole with no size"),
    "inner bodies of another size": (
        with_layout([[[1, [], [0, 5]]], _MODEL], [body([])]),
        "do not fit the frame",
    ),
    "an inner answer in a frame": (
        with_layout([[_TRACK], _MODEL], [body([], flags=ANSWER)]),
        "is an answer, or should be",
    ),
    "an inner frame in an answer": (with_layout([], [body([])], ANSWER), "or should be"),
    "not MessagePack": ([b"\xc1"], _MESSAGE),
    "empty packet": ([b""], _MESSAGE),
    "trailing bytes": ([pack([Ping(1)]) + b"\0"], _MESSAGE),
    "unknown tag": ([b"\x91\x91\x63"], _MESSAGE),
    "bad UTF-8": ([b"\x91\x92\x0a\xa1\xff"], _MESSAGE),
    "negative count": (_one(Ack(STREAM, -1, 0)), _MESSAGE),
    "claimed messages": ([b"\xdd" + HUGE], _MESSAGE),
    "claimed segments": ([b"\x91\x94\x05\x03\x00\xdd" + HUGE], _MESSAGE),
    "claimed streams": ([b"\x91\x94\x0b\xc2\x00\xdd" + HUGE], _MESSAGE),
    "claimed string": ([b"\x91\x92\x0a\xdb" + HUGE], _MESSAGE),
    "claimed bytes": ([b"\x91\x96\x00\x03\x00\x00\x01\xc6" + HUGE], _MESSAGE),
    "claimed extra field": ([b"\x91\x92\x09\xdf" + HUGE], _MESSAGE),
    "deep nesting": ([b"\x91\x92\x09" + b"\x91" * 200_000 + b"\0"], _MESSAGE),
    "too many messages": ([pack([Ping(1)] * (limits.MAX_MESSAGES + 1))], "length <= 1024"),
    "long reason": (_one(Reset(STREAM, 0, "x" * (MAX_REASON + 1))), "length <= 512"),
    "long host": (_one(Open(5, Request("x" * 256, 1))), "length <= 255"),
    "wide window": (_one(Ack(STREAM, 0, limits.MAX_WINDOW + 1)), "<= 134217728"),
    "long repair": (_one(Repair(STREAM, 0, [0] * 129)), "length <= 128"),
    "long body": (_one(Slice(STREAM, 0, 0, limits.MAX_BODY + 1, _BYTE)), "<= 1114112"),
    "long slice": (_one(whole(bytes(MAX_SLICE + 1))), "length <= 262144"),
    "slice past the end": (_one(Slice(STREAM, 0, 1, 1, _BYTE)), "past the end"),
    "late Sync": (_one(Sync(False, 0, [])), "middle of a link"),
    "unopened stream": (_one(Ack(99, 0, 0)), "never opened"),
    "opened twice": (_one(Open(STREAM, _REQUEST)), "out of turn"),
    "the other site's number": (_one(Open(4, _REQUEST)), "out of turn"),
    "early Ack": (_one(Ack(STREAM, 9, 0)), "never sent"),
    "early Repair": (_one(Repair(STREAM, 9, [0])), "never sent"),
    "early Rewind": (_one(Rewind(STREAM, 9)), "never sent"),
    "short frame": (_one(whole(b"x")), "shorter than its header"),
    "recipe past the end": (_one(whole(bytes(17) + HUGE + b"\x90")), "recipe runs past"),
    "claimed steps": (frame(None, recipe=b"\xdd" + HUGE), _RECIPE),
    "too many segments": (frame([-1] * (limits.MAX_SEGMENTS + 1)), "length <= 128"),
    "too many sources": (frame([(copy_op(1), list(range(33)))]), "length <= 32"),
    "too many references": (frame([*_NAMES, 999]), "more than 256 blocks"),
    "segment left out": (frame([None]), "left out"),
    "long segment": (frame([literal_step(MAX_BLOCK + 1)]), "too many bytes"),
    "long frame": (frame([literal_step(MAX_FRAME + 1)], flags=UNCACHED), "too many bytes"),
    "expanding deltas": (frame([(copy_op(MAX_BLOCK), [1])] * 9), "too many bytes"),
    "long delta": (frame([(copy_op(MAX_BLOCK + 1), [1])]), "malformed delta"),
    "cut-off delta": (frame([(b"\x80", [1])]), "malformed delta"),
    "negative name": (frame([(copy_op(1), [-1])]), "names blocks"),
    "reference in an answer": (frame([1], flags=ANSWER), "names blocks"),
    "too few literals": (frame([literal_step(2)], b"x"), "1 literal bytes, and needs 2"),
    "recipe bomb": (frame(None, flags=PACKED_RECIPE, recipe=_BOMB), "claims 8388608 bytes"),
    "literal bomb": (frame([-2], _BOMB, PACKED_LITERALS), "claims 8388608 bytes"),
    "claimed zstd size": (frame([-2], zstd_claiming(1 << 40), PACKED_LITERALS), "claims"),
    "no zstd size": (frame([-2], _UNSIZED, PACKED_LITERALS), "claims -1 bytes"),
    "damaged zstd": (frame([-2], b"not zstd at all", PACKED_LITERALS), "damaged"),
    "wrong digest": (frame([]), "does not match its digest"),
    "misfit answer": (_MISSING + frame([None, None], flags=ANSWER), "does not fit its frame"),
    "wrong answers": (_MISSING + 2 * frame([-2], b"x", ANSWER), "even when sent in full"),
    "too many frames": (in_packets(_FRAMES), "more frames than it may"),
}
"""Packets for a site that was dialled, on which STREAM is open."""
