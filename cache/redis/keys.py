"""The keys in Redis, and the value of a block's key. See docs/internals/cache-format.md."""

import struct
import time
from binascii import hexlify
from typing import NamedTuple

# What format 2 did not change keeps its key, so that replicas of both formats share it.
UUID_KEY = b"sendonce:1:uuid"
PEERS_KEY = b"sendonce:1:peers"
TRAFFIC_KEY = b"sendonce:2:traffic"
FORMAT_1_BLOCKS = b"sendonce:1:*:b:*"

_POINTER = struct.Struct("<32sIQ")


class Keys:
    """Of one namespace."""

    def __init__(self, space: str) -> None:
        self._first, self._second = (b"sendonce:%d:%b:" % (it, space.encode()) for it in (1, 2))

    @property
    def patterns(self) -> tuple[bytes, bytes]:
        return self._first + b"*", self._second + b"*"

    def pointer(self, name: int) -> bytes:
        return b"%bb:{%016x}" % (self._second, name)

    def trail(self, name: int) -> bytes:
        return b"%bt:%016x" % (self._second, name)

    def format_1_block(self, name: int) -> bytes:
        return b"%bb:%016x" % (self._first, name)

    def anchor(self, anchor: int) -> bytes:
        return b"%ba:%016x" % (self._first, anchor)

    def successor(self, name: int) -> bytes:
        return b"%bn:%016x" % (self._first, name)


def record_key(name: int, digest: bytes) -> bytes:
    """The braces keep it on its pointers' node, so that a lost node costs only its own share."""
    return b"sendonce:2:r:{%016x}%b" % (name, hexlify(digest))


def record_for(key: bytes, pointer: "Pointer") -> bytes:
    """The key that the pointer at `key` leads to."""
    return b"sendonce:2:r:%b%b" % (key[-18:], hexlify(pointer.digest))


def records(digits: bytes = b"") -> bytes:
    """A pattern, for the blocks whose names start with these hexadecimal digits."""
    return b"sendonce:2:r:{%b*" % digits


def pointers(digits: bytes = b"") -> bytes:
    return b"sendonce:2:*:b:{%b*" % digits


def space_in(key: bytes) -> str:
    return key.split(b":")[2].decode(errors="replace")


def packed_name(name: int) -> bytes:
    return name.to_bytes(8, "little")


def name_from(value: object) -> int | None:
    return int.from_bytes(value, "little") if type(value) is bytes and len(value) == 8 else None


class Pointer(NamedTuple):
    """A peer's right to a block, whose record all peers share."""

    digest: bytes
    size: int
    written: int
    """Unix time in milliseconds."""
    successor: bytes
    """A packed name, or nothing if none was known then."""

    @classmethod
    def parse(cls, value: object) -> "Pointer | None":
        if type(value) is not bytes or len(value) < _POINTER.size:
            return None
        digest, size, written = _POINTER.unpack_from(value)
        return cls(digest, size, written, value[_POINTER.size :])

    def packed(self) -> bytes:
        return _POINTER.pack(self.digest, self.size, self.written) + self.successor

    @property
    def age(self) -> float:
        return max(time.time() - self.written / 1000, 0)
