"""Loads files into a store, cut into the blocks that they would make as streams."""

from collections.abc import Iterator
from typing import BinaryIO

from ..protocol.codec.block import Block
from ..protocol.codec.chunker import block_from, split
from .errors import StoreError
from .store import Changes, Store
from .write_queue import MAX_ENTRIES

READ_SIZE = 1 << 20


def blocks_of(file: BinaryIO) -> Iterator[Block]:
    rest = b""
    while data := file.read(READ_SIZE):
        rest += data
        blocks, used = split(rest)
        yield from blocks
        rest = rest[used:]
    if (last := block_from(rest)) is not None:
        yield last


class Warmer:
    """Writes the same blocks to each namespace. Unlike a site, it stops if the store fails."""

    def __init__(self, store: Store, spaces: list[str]) -> None:
        self._store = store
        self._spaces = spaces
        self._changes = Changes()
        self._size = 0

    async def add(self, block: Block, previous: Block | None) -> None:
        self._changes.blocks[block.name] = block
        if previous is not None:
            self._changes.successors[previous.name] = block.name
        self._size += len(block.data)
        if self._size >= self._store.batch_size or len(self._changes) >= MAX_ENTRIES:
            await self.flush()

    async def flush(self) -> None:
        changes, self._changes, self._size = self._changes, Changes(), 0
        for space in self._spaces:
            if await self._store.write({space: changes}):
                raise StoreError("part of the cluster is down")
