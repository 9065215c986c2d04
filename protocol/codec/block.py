"""Blocks, their names, and what the codec needs from a cache."""

from collections.abc import Iterable
from typing import Final, NamedTuple, Protocol

from blake3 import blake3
from xxhash import xxh3_64_intdigest

from ..buffers import Bytes
from . import kernel

# Tests narrow this to make names collide.
NAME_MASK = (1 << 64) - 1

NEVER: Final = float("-inf")
"""Not 0: the monotonic clock starts there, so just after a boot 0 is a recent time."""


def name_of(data: Bytes) -> int:
    return xxh3_64_intdigest(data) & NAME_MASK


def digest_of(data: Bytes) -> bytes:
    return blake3(data).digest()


class Block:
    """Immutable bytes under their name. The digest and anchors are worked out once, on demand."""

    __slots__ = ("_anchors", "_digest", "data", "indexed_at", "name", "stored_at")

    def __init__(self, name: int, data: bytes, anchors: bytes | None = None) -> None:
        self.name: Final = name
        self.data: Final = data
        self._anchors = anchors
        self._digest: bytes | None = None
        # For the cache: when memory's index, and the store behind it, last heard of this block.
        self.indexed_at = 0
        self.stored_at = NEVER

    @property
    def anchors(self) -> bytes:
        """Packed as little-endian 64-bit values."""
        if self._anchors is None:
            self._anchors = kernel.scan(self.data, 0)[1]
        return self._anchors

    @property
    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = digest_of(self.data)
        return self._digest

    def is_rotten(self) -> bool:
        return name_of(self.data) != self.name


def segment_digests(pieces: Iterable[bytes], blocks: Iterable[Block | None]) -> list[bytes]:
    """Each piece comes with the block that it is the whole of, if there is one."""
    return [
        block.digest if block and block.data is piece else digest_of(piece)
        for piece, block in zip(pieces, blocks, strict=True)
    ]


class Want(NamedTuple):
    """What the codec would like brought into memory from the store behind it, in one batch."""

    blocks: list[int]
    successors: list[int]
    """Names whose successor is wanted."""
    anchors: bytes


class Blocks(Protocol):
    """One peer's blocks, as far as they are in memory. Every answer is only a hint."""

    def get(self, name: int) -> Block | None:
        """The block, which now counts as used."""

    def peek(self, name: int) -> Block | None:
        """The block, without counting it as used."""

    def lacks(self, names: list[int]) -> list[int]:
        """Those that are absent. The rest are about to be used, so they will be evicted last."""

    def add(self, block: Block) -> None:
        """Keep the block and index its anchors, in place of any other of that name."""

    def successor(self, name: int) -> int | None:
        """The name that followed `name` last time."""

    def follow(self, name: int, successor: int) -> None:
        """Note that `successor` followed `name`."""

    def similar(self, anchors: bytes) -> list[int]:
        """Names of blocks that have any of these anchors, in the anchors' order, each once."""

    def overlap(self, anchors: bytes) -> int:
        """How many of these anchors some block has."""
