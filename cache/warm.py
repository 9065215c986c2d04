"""Loads files into a store, cut into the blocks that they would make as streams."""

import asyncio
import time
from collections.abc import Callable
from typing import BinaryIO

from ..protocol.codec.block import Block
from ..protocol.codec.chunker import block_from, split
from ..protocol.codec.deflate.stored_file import READ_SIZE, FileUnpacker
from .directory import TRUSTED_SECONDS
from .errors import StoreError
from .store import Changes, Peer, Store
from .successor_runs import SuccessorRuns
from .write_queue import MAX_ENTRIES


class _Stream:
    def __init__(self) -> None:
        self.previous: Block | None = None
        self._rest = b""

    def blocks_in(self, data: bytes, is_end: bool) -> list[Block]:
        blocks, used = split(data := self._rest + data)
        self._rest = data[used:]
        return [*blocks, last] if is_end and (last := block_from(self._rest)) else blocks


class Warmer:
    """Writes the same blocks to each namespace. Unlike a site, it stops if the store fails."""

    def __init__(self, store: Store, spaces: list[str]) -> None:
        self._store = store
        self._spaces = spaces
        self._changes = Changes()
        self._size = 0
        self._runs = SuccessorRuns()
        self.stored = 0
        """About how much of the store it has taken."""

    async def announce(self, is_named: bool) -> list[str]:
        """Before any block. Returns the peers that can no longer be given signatures."""
        await self.mark(is_named)
        closed = [] if is_named else [it for it in self._spaces if Peer(it, "", 0).identity]
        if closed:
            await asyncio.sleep(TRUSTED_SECONDS)  # Until every running site knows.
        return closed

    async def mark(self, is_named: bool) -> None:
        """A running site then tells these peers that it has blocks which they may lack."""
        names, now = {it.space: it.name for it in await self._store.peers()}, time.time()
        await self._store.meet(
            [
                Peer(space, names.get(space, ""), int(now), int(now * 1000), not is_named)
                for space in self._spaces
            ]
        )

    async def load(self, file: BinaryIO, on_read: Callable[[int], None]) -> None:
        """The file's own blocks, and those of the plain bytes inside any deflate data."""
        unpacker, streams, is_end = FileUnpacker(), [_Stream() for _ in range(3)], False
        while not is_end:
            is_end = not (data := file.read(READ_SIZE))
            for stream, part in zip(streams, (data, *unpacker.feed(data)), strict=True):
                for block in stream.blocks_in(part, is_end):
                    await self.add(block, stream.previous)
                    stream.previous = block
            on_read(len(data))

    async def add(self, block: Block, previous: Block | None) -> None:
        self._changes.blocks[block.name] = block
        if previous is not None:
            self._changes.successors[previous.name] = block.name
            self._changes.trails |= self._runs.completed_by([(previous.name, block.name)])
        self._size += len(block.data)
        if self._size >= self._store.batch_size or len(self._changes) >= MAX_ENTRIES:
            await self.flush()

    async def flush(self) -> None:
        changes, self._changes, self._size = self._changes, Changes(), 0
        for space in self._spaces:
            written = await self._store.write({space: changes})
            self.stored += written.size
            if written.lost:
                raise StoreError("part of the cluster is down")
