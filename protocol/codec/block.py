"""Blocks, their names, and what the codec needs from a cache."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from blake3 import blake3
from msgspec import Struct
from xxhash import xxh3_64_intdigest

from ..buffers import Bytes
from . import kernel

# Tests narrow this to make names collide.
NAME_MASK = (1 << 64) - 1


def name_of(data: Bytes) -> int:
    return xxh3_64_intdigest(data) & NAME_MASK


def names_of(pieces: Iterable[Bytes]) -> list[int]:
    return [name & NAME_MASK for name in map(xxh3_64_intdigest, pieces)]


def digest_of(data: Bytes) -> bytes:
    return blake3(data).digest()


class Block(Struct, gc=False):
    """A block outside the arena: on its way to or from a store."""

    name: int
    data: Bytes
    anchors: bytes = b""
    """Packed as little-endian 64-bit values."""
    digest: bytes | None = None
    """If it is known."""
    likeness: kernel.Likeness | None = None

    def is_rotten(self) -> bool:
        return name_of(self.data) != self.name


class Want(NamedTuple):
    """What the codec would like brought into memory from the store behind it, in one batch."""

    blocks: list[int]
    successors: list[int]
    """Names whose successor is wanted."""
    anchors: bytes
    ends_open: bool = False
    """Whether the last of `blocks` ends in the next frame, which will want it too."""
    left_out: int = 0
    """Blocks for which these are a sample. They are taken to be absent if nothing is found."""


class Blocks(Protocol):
    """One peer's blocks. The kernel works on those in memory, and says what it has changed."""

    def space(self) -> kernel.Space:
        """For the kernel's calls about one frame."""

    def record(self, changes: kernel.CacheChanges) -> None:
        """Pass the changes on to whatever is behind memory."""

    def lacks(self, names: list[int]) -> list[int]:
        """Those that memory lacks. The rest are about to be used, so they will be evicted last."""

    def announce(self, names: list[int]) -> None:
        """A frame that waits for its turn will want these, so the store can be asked meanwhile."""

    @property
    def layered(self) -> bool:
        """Whether `fetch` can find anything that memory lacks."""

    @property
    def congested(self) -> bool:
        """Whether to `wait_for_writes` before adding more."""

    # Only the driver calls these two, when a job yields `Fetch`.

    async def fetch(self, want: Want) -> dict[int, Block]: ...
    async def wait_for_writes(self) -> None: ...


class PeerBlocks(Protocol):
    """All the sets of blocks in which one peer's offers may be looked for."""

    def searchable(self) -> Mapping[str, Blocks]: ...
    def may_sign(self, space: str) -> bool: ...
