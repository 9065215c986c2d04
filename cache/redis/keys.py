"""The keys in Redis, and the value of a block's key. See docs/internals/cache-format.md."""

import struct
from binascii import hexlify
from collections.abc import Callable
from math import inf

from msgspec import Struct

from .. import record

# What format 2 did not change keeps its key, so that replicas of both formats share it.
UUID_KEY = b"sendonce:1:uuid"
PEERS_KEY = b"sendonce:1:peers"
TRAFFIC_KEY = b"sendonce:2:traffic"
PEERS_STAMP_KEY = b"sendonce:2:peers-stamp"
LESSONS_KEY = b"sendonce:2:lessons"
POINTERS = b"sendonce:2:*:b:{" + b"[0-9a-f]" * 16 + b"}"
FORMAT_1_BLOCKS = b"sendonce:1:*:b:*"

_POINTER = struct.Struct("<32sIQ")
_DELTA_POINTER = struct.Struct("<32sIQ8s32s")
_NO_SUCCESSOR = bytes(8)
CLOCK_SLACK = 60
"""Seconds by which replicas' clocks may differ."""


class Keys:
    """Of one namespace. Each attribute makes a key from a block's name, or from an anchor."""

    def __init__(self, space: str) -> None:
        first, second = (b"sendonce:%d:%b:" % (it, space.encode()) for it in (1, 2))
        self.patterns = first + b"*", second + b"*"
        self.pointer = _key_maker(second, b"b:{%016x}")
        self.trail = _key_maker(second, b"t:%016x")
        self.format_1_block = _key_maker(first, b"b:%016x")
        self.anchor = _key_maker(first, b"a:%016x")
        self.successor = _key_maker(first, b"n:%016x")


def _key_maker(prefix: bytes, rest: bytes) -> Callable[[int], bytes]:
    """With no Python code in it, since a long stream needs hundreds of keys for each MiB."""
    return (prefix.replace(b"%", b"%%") + rest).__mod__


def record_key(name: int, digest: bytes) -> bytes:
    """The braces keep it on its pointers' node, so that a lost node costs only its own share."""
    return b"sendonce:2:r:{%016x}%b" % (name, hexlify(digest))


def name_in(pointer_key: bytes) -> int:
    return int(pointer_key[-17:-1], 16)


def records(digits: bytes = b"") -> bytes:
    """A pattern, for the blocks whose names start with these hexadecimal digits."""
    return b"sendonce:2:r:{%b*" % digits


def space_in(key: bytes) -> str:
    return key.split(b":")[2].decode(errors="replace")


def packed_name(name: int) -> bytes:
    return name.to_bytes(8, "little")


def name_from(value: object) -> int | None:
    return int.from_bytes(value, "little") if type(value) is bytes and len(value) == 8 else None


class Pointer(Struct, gc=False):
    """A peer's right to a whole record, which all peers share: its block's own, or its base's."""

    digest: bytes
    size: int
    written: int = 0
    """Unix time in milliseconds."""
    successor: bytes = b""
    """A packed name, or nothing if none was known then."""
    base_digest: bytes = b""
    delta: bytes = b""
    """The block's record, if it is a delta."""

    @classmethod
    def parse(cls, value: object) -> Pointer | None:
        if type(value) is not bytes or len(value) < _POINTER.size:
            return None
        if len(value) <= _DELTA_POINTER.size:
            digest, size, written = _POINTER.unpack_from(value)
            return cls(digest, size, written, value[_POINTER.size :])
        digest, size, written, successor, base_digest = _DELTA_POINTER.unpack_from(value)
        successor = b"" if successor == _NO_SUCCESSOR else successor
        return cls(digest, size, written, successor, base_digest, value[_DELTA_POINTER.size :])

    def packed(self, now: int, successor: int | None) -> bytes:
        """As written now, and with this successor if there is one."""
        after = self.successor if successor is None else packed_name(successor)
        if not self.delta:
            return _POINTER.pack(self.digest, self.size, now) + after
        return (
            _DELTA_POINTER.pack(self.digest, self.size, now, after, self.base_digest) + self.delta
        )

    def record_key(self, name: int) -> bytes:
        """Of the whole record that it leads to, if it is the pointer of this block."""
        if self.delta:
            return record_key(record.base_of(self.delta) or 0, self.base_digest)
        return record_key(name, self.digest)

    def age(self, now: float) -> float:
        """A time in the future is from a clock that has since been put back, and says nothing."""
        age = now - self.written / 1000
        return age if age > 0 else 0 if age > -CLOCK_SLACK else inf
