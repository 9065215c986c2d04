"""Runs one stream's codec, fetching blocks from the store and sealing bodies as it asks."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from functools import partial
from itertools import chain
from typing import Any

from ...cache.tier import Namespace
from ...protocol.codec.block import Want
from ...protocol.errors import ProtocolError
from ...protocol.session import Stream
from ...protocol.stream.outgoing import OutgoingBody
from .compressors import CompressionLevel
from .shared import Shared


class Coder:
    """From memory, all is done at once. A task runs only while the store is needed."""

    def __init__(
        self,
        stream: Stream,
        blocks: Namespace,
        shared: Shared,
        level: CompressionLevel,
        on_progress: Callable[[], None],
        on_error: Callable[[ProtocolError], None],
    ) -> None:
        self._sender, self._receiver = stream.sender, stream.receiver
        self._blocks = blocks
        self._shared = shared
        self._level = level
        self._on_progress = on_progress
        self._on_error = on_error
        self._encoding = self._decoding = False
        self._pending: set[asyncio.Future[Any]] = set()

    def encode(self) -> None:
        """Send on their way the frames that were written, and the repairs that were asked for."""
        sender, blocks = self._sender, self._blocks
        while sender.uncoded and not self._encoding:
            wants = sender.wants() if blocks.layered else None
            first = next(wants, None) if wants else None
            if first is not None or blocks.congested:
                self._encoding = True
                self._spawn(self._fetch_and_encode(chain([first] if first else [], wants or ())))
            else:
                self._compress(sender.encode())
        while sender.requests and (answer := sender.answer()) is not None:
            self._compress(answer)

    def decode(self) -> bool:
        """Take one body that has arrived. False if there is none, or if it must wait."""
        if not self._receiver.undecoded or self._decoding:
            return False
        blocks, names = self._blocks, self._receiver.wants()
        if blocks.congested or (names and blocks.layered and not all(map(blocks.peek, names))):
            self._decoding = True
            self._spawn(self._fetch_and_decode(list(names)))
            return False
        self._receiver.decode({})
        return True

    def close(self) -> None:
        for work in self._pending:
            work.cancel()

    async def _fetch_and_encode(self, wants: Iterator[Want]) -> None:
        async with self._shared.fetches:
            for want in wants:
                await self._blocks.fetch(want)
            await self._blocks.room()
        self._encoding = False
        self._compress(self._sender.encode())
        self._on_progress()

    async def _fetch_and_decode(self, names: list[int]) -> None:
        async with self._shared.fetches:
            found = await self._blocks.fetch(Want(names, [], b""))
            await self._blocks.room()
        self._decoding = False
        try:
            # The budget may have dropped the frame meanwhile.
            if self._receiver.undecoded:
                self._receiver.decode(found)
        except ProtocolError as error:
            self._on_error(error)
        else:
            self._on_progress()

    def _compress(self, outgoing: OutgoingBody) -> None:
        done = partial(self._sender.compressed, outgoing)
        if (
            future := self._shared.compressors.compress(outgoing.draft, self._level, done)
        ) is not None:
            self._track(future)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        self._track(asyncio.create_task(work))

    def _track(self, future: "asyncio.Future[Any]") -> None:
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
