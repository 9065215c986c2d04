"""What a store behind memory must do, and the values that pass to and from one."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol
from urllib.parse import quote, unquote
from uuid import UUID

from ..protocol.codec.block import Block, Want
from .record import Stored


def space_of(peer: UUID, identity: str) -> str:
    """The key of a peer's namespace. It holds nothing that a Redis key or pattern gives meaning."""
    return f"{peer}@{quote(identity, safe='')}" if identity else str(peer)


class Peer(NamedTuple):
    """A peer that the store has met."""

    space: str
    name: str
    seen: int
    """Unix time."""
    warmed_at: int = 0
    """When `sendonce warm` last loaded blocks for it, in milliseconds."""
    warmed_unnamed: bool = False
    """Whether that was ever done for all peers at once."""

    @property
    def uuid(self) -> str:
        return self.space.partition("@")[0]

    @property
    def identity(self) -> str:
        return unquote(self.space.partition("@")[2])


@dataclass(slots=True)
class Changes:
    """Writes to one namespace, each by block name."""

    blocks: dict[int, Block] = field(default_factory=dict)
    used: dict[int, Block] = field(default_factory=dict)
    """Believed stored: to be marked as used, with their anchors, and written only if absent."""
    successors: dict[int, int] = field(default_factory=dict)
    trails: dict[int, bytes] = field(default_factory=dict)
    """See successor_runs.py."""
    lost: set[int] = field(default_factory=set)
    """Blocks that could not be read. If they still cannot, they are deleted before the rest."""

    def __len__(self) -> int:
        return len(self.blocks) + len(self.used) + len(self.successors)

    def all_blocks(self) -> dict[int, Block]:
        return self.used | self.blocks


@dataclass(slots=True)
class Found:
    """The answer to a `Want`."""

    records: dict[int, Stored] = field(default_factory=dict)
    """Of the wanted blocks that the store lists. They are not yet checked."""
    ages: dict[int, float] = field(default_factory=dict)
    """Seconds since each was written or marked as used, for every listed block that was named."""
    successors: dict[int, int] = field(default_factory=dict)
    """Likewise for every name."""
    anchors: dict[int, int] = field(default_factory=dict)
    errors: int = 0
    """Reads that failed. With any, the store may have blocks that are not listed here."""

    def before(self, older: Found) -> Found:
        """With whatever only `older` has."""
        return Found(
            older.records | self.records,
            older.ages | self.ages,
            older.successors | self.successors,
            older.anchors | self.anchors,
            older.errors + self.errors,
        )


class Written(NamedTuple):
    plain: int
    """Bytes of the blocks that were new to their peers, and are kept whole."""
    size: int
    """About how much of the store they took."""
    deltas: int = 0
    """About how much the other new blocks took."""
    lost: int = 0
    """Blocks that had nowhere to go."""


class Checkup(NamedTuple):
    uuid: UUID
    blank: bool
    """The store held no UUID, so it is new or has lost its contents."""
    size: int
    capacity: int
    evictions: int
    refusal: str = ""
    """Why it takes no writes, if it doesn't."""
    intake: int = 0
    """A running total of the bytes that all its users have sent it; 0 if unknown."""
    trouble: str = ""
    """What is wrong with a part of it, while the rest works."""
    peers_stamp: object = None
    """It changes whenever the list of peers does. None while that list is out of reach."""


class Holding(NamedTuple):
    blocks: int
    size: int
    """Of their plain bytes, however they are kept."""


def together(one: dict[str, Holding], other: dict[str, Holding]) -> dict[str, Holding]:
    both = one.keys() & other.keys()
    return (
        one | other | {it: Holding(*map(sum, zip(one[it], other[it], strict=True))) for it in both}
    )


class Store(Protocol):
    """Any method may raise `StoreError`. The caller sets the time limits."""

    kind: str
    ttl: int
    """Seconds for which what nobody uses is kept."""
    batch_size: int
    """The most bytes that one `write` should carry."""
    needs_trails: bool
    """Whether it cannot follow the successors itself."""
    read_timeout: float
    write_timeout: float

    async def exists(self) -> bool:
        """Whether a cache is there already. It can be asked before `open`, and creates nothing."""

    async def open(self) -> None:
        """Raises `CacheError` if the store can never work."""

    async def check(self, uuid: UUID) -> Checkup:
        """Sees that the store works, and gives it this UUID unless it has one."""

    async def read(self, space: str, want: Want) -> Found: ...

    async def following(self, space: str, run: list[int], count: int) -> list[int]:
        """Up to `count` blocks that came after the last of `run`, which the others lead up to."""

    async def write(self, batch: dict[str, Changes]) -> Written: ...

    async def tally(self, traffic: int) -> int | None:
        """Adds to a running total that all replicas on the store share. Returns it, if it can."""

    async def recall(self) -> bytes:
        """What any site last gave to `remember`. It may be empty or damaged."""

    async def remember(self, lessons: bytes) -> None: ...

    async def meet(self, peers: list[Peer]) -> None:
        """What is known of their warming is added to, and never taken back."""

    async def peers(self) -> list[Peer]: ...

    async def holdings(self) -> dict[str, Holding]:
        """By namespace. Walks the whole store, and fails if a part is out of reach."""

    async def forget(self, space: str) -> None:
        """It fails unless every byte is gone, and can then be tried again."""

    async def close(self) -> None: ...
