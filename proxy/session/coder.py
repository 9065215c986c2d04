"""Runs one stream's codec, fetching blocks from the store and compressing bodies as it asks."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from ...cache.tier import Namespace
from ...protocol.codec.block import Block, Want
from ...protocol.stream.outgoing import OutgoingBody
from .compressors import CompressionLevel
from .pump import StreamPump
from .shared import Shared

_T = TypeVar("_T")


class StreamCoder:
    """From memory, all is done at once. A task runs only while the store is needed."""

    __slots__ = (
        "_blocks", "_decoding", "_encoding", "_level", "_pending", "_pump", "_receiver", "_sender",
        "_shared",
    )  # fmt: skip

    def __init__(
        self, blocks: Namespace, shared: Shared, level: CompressionLevel, pump: StreamPump
    ) -> None:
        self._pump = pump
        self._sender, self._receiver = pump.stream.sender, pump.stream.receiver
        self._blocks = blocks
        self._shared = shared
        self._level = level
        self._encoding = self._decoding = False
        self._pending: list[asyncio.Future[Any]] = []

    def encode(self) -> None:
        sender, blocks = self._sender, self._blocks
        while sender.uncoded and not self._encoding:
            wants = sender.wants() if blocks.layered else None
            first = next(wants, None) if wants else None
            if first is not None or blocks.congested:
                self._encoding = True
                fetching = self._fetch(chain([first] if first else [], wants or ()))
                self._when_done(fetching, self._encode_fetched)
            else:
                self._compress(sender.encode())
        while (answer := sender.next_answer()) is not None:
            self._compress(answer)

    def decode(self) -> bool:
        if not self._receiver.undecoded or self._decoding:
            return False
        blocks, names = self._blocks, self._receiver.wants()
        if blocks.congested or (names and blocks.layered and not all(map(blocks.peek, names))):
            self._decoding = True
            self._when_done(self._fetch(iter([Want(list(names), [], b"")])), self._decode_fetched)
            return False
        self._receiver.decode({})
        return True

    def close(self) -> None:
        for work in self._pending:
            work.cancel()

    async def _fetch(self, wants: Iterator[Want]) -> dict[int, Block]:
        """Gives the blocks of the last batch."""
        found: dict[int, Block] = {}
        async with self._shared.fetches:
            for want in wants:
                found = await self._blocks.fetch(want)
            await self._blocks.room()
        return found

    def _encode_fetched(self, _: dict[int, Block]) -> None:
        self._encoding = False
        if self._sender.uncoded:  # Unless the peer has reset the stream meanwhile.
            self._compress(self._sender.encode())

    def _decode_fetched(self, found: dict[int, Block]) -> None:
        self._decoding = False
        if self._receiver.undecoded:  # The same, or the budget has dropped the frame.
            self._receiver.decode(found)

    def _compress(self, outgoing: OutgoingBody) -> None:
        body = self._shared.compressors.compress(outgoing.draft, self._level)
        if isinstance(body, list):
            self._sender.compressed(outgoing, body)
        else:
            self._when_done(body, partial(self._sender.compressed, outgoing))

    def _when_done(self, work: Awaitable[_T], then: Callable[[_T], None]) -> None:
        """The pump owns the work: it goes on afterwards, or hears of the error."""

        def finish(future: "asyncio.Future[_T]") -> None:
            self._pending.remove(future)
            if future.cancelled():
                return
            try:
                then(future.result())
            except Exception as error:
                self._pump.crash(error)
            else:
                self._pump.advance()

        self._pending.append(future := asyncio.ensure_future(work))
        future.add_done_callback(finish)
