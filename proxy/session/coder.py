"""Runs one stream's codec: small frames at once, large ones on workers, and fetches in between."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from ...cache.tier import Namespace
from ...protocol.buffers import Bytes
from ...protocol.codec.block import Block, Want
from ...protocol.codec.decoder import DecodeJob
from ...protocol.codec.encoder import EncodeJob
from ...protocol.stream.outgoing import OutgoingBody
from ...protocol.wire.limits import KIB
from .compressors import CompressionLevel, is_quick
from .pump import StreamPump
from .shared import Shared
from .workers import Turns, Work

# Less than this is done sooner than a thread wakes and reports back.
WORKER_ABOVE = 128 * KIB
WORKER_ABOVE_SEGMENTS = 5

_T = TypeVar("_T")
_Wants = Iterator[Want]


@dataclass
class SessionCoding:
    """What the coders of one session share.

    Its large frames take turns, since any may name blocks that the one before it brings.
    """

    blocks: Namespace
    level: CompressionLevel = field(default_factory=CompressionLevel)
    encoding: Turns = field(default_factory=Turns)
    decoding: Turns = field(default_factory=Turns)


class StreamCoder:
    __slots__ = (
        "_blocks", "_decode_turns", "_encoding", "_fetching", "_found", "_pending", "_pump",
        "_receiver", "_sender", "_session", "_shared",
    )  # fmt: skip

    def __init__(self, session: SessionCoding, shared: Shared, pump: StreamPump) -> None:
        self._pump = pump
        self._sender, self._receiver = pump.stream.sender, pump.stream.receiver
        self._session, self._blocks = session, session.blocks
        self._shared = shared
        self._encoding = False
        """Whether a frame is waiting for its turn, a worker or the store."""
        self._decode_turns = 0
        """Asked for: one for each body, so that a session's are decoded as they arrived."""
        self._fetching = False
        """For the first body that is still to decode."""
        self._found: dict[int, Block] | None = None
        """What that fetch gave."""
        self._pending: list[Work[Any] | asyncio.Task[Any]] = []

    def encode(self) -> None:
        sender = self._sender
        while sender.uncoded and not self._encoding:
            self._encoding = True
            if len(sender.uncoded[0].data) > WORKER_ABOVE or sender.uncoded[0].segments:
                self._ask(self._session.encoding, self._encode_in_turn)
            else:
                job = sender.begin_encode()
                self._end_encode(job, self._run_encode(job, self._blocks.layered))
        while (answer := sender.next_answer()) is not None:
            self._compress(answer)

    def decode(self) -> bool:
        receiver = self._receiver
        if len(receiver.undecoded) <= self._decode_turns or self._fetching:
            return False
        if self._can_decode_at_once():
            if (job := self._begin_decode()) is None:
                return False
            job.run()
            receiver.end_decode(job)
            return True
        for _ in range(len(receiver.undecoded) - self._decode_turns):
            self._decode_turns += 1
            self._ask(self._session.decoding, self._decode_in_turn)
        return False

    def close(self) -> None:
        """A job that has its turn is left to end, so that the store hears of its blocks."""
        for work in self._pending:
            work.cancel()

    # Encoding.

    def _encode_in_turn(self) -> bool:
        if not self._sender.uncoded:  # The peer has reset the stream meanwhile.
            return False
        asks_store = self._sender.job is None and self._blocks.layered
        job = self._sender.job or self._sender.begin_encode()
        run = partial(self._run_encode, job, asks_store)
        self._use_turn(self._session.encoding, run, partial(self._end_encode, job))
        return True

    def _run_encode(self, job: EncodeJob, asks_store: bool) -> _Wants | list[Bytes] | None:
        """On any thread. Gives what to fetch first, or else the body if that is quickly made."""
        if asks_store:
            first = next(wants := job.wants(), None)
            if first is not None or self._blocks.congested:
                return chain([first] if first else [], wants)
        job.run()
        return self._shared.compressors.compress(job.draft) if is_quick(job.draft) else None

    def _end_encode(self, job: EncodeJob, outcome: _Wants | list[Bytes] | None) -> None:
        if isinstance(outcome, Iterator):
            self._fetch(outcome, partial(self._encode_fetched, job))
            return
        self._encoding = False
        if (frame := self._sender.end_encode(job)) is None:
            return
        if outcome is None:
            self._compress(frame)
        else:
            self._sender.compressed(frame, outcome)

    def _encode_fetched(self, job: EncodeJob, _: dict[int, Block]) -> None:
        if len(job.written.segments or ()) > WORKER_ABOVE_SEGMENTS:
            self._ask(self._session.encoding, self._encode_in_turn)
        elif self._sender.uncoded:
            self._end_encode(job, self._run_encode(job, asks_store=False))

    def _compress(self, outgoing: OutgoingBody) -> None:
        compressors, then = self._shared.compressors, partial(self._sender.compressed, outgoing)
        if is_quick(outgoing.draft):
            then(compressors.compress(outgoing.draft))
            return
        run = compressors.timed(outgoing.draft, self._session.level)
        self._pending.append(work := Work(run, partial(self._when_done, then)))
        self._shared.workers.submit(work)

    # Decoding.

    def _can_decode_at_once(self) -> bool:
        """A small body may overtake those of other streams, unless it could need their blocks."""
        if self._decode_turns or self._receiver.job:
            return False
        body = self._receiver.undecoded[0][1]
        if body.known_size > WORKER_ABOVE or len(body.steps) > WORKER_ABOVE_SEGMENTS:
            return False
        return not (self._session.decoding.taken and self._blocks.lacks(list(body.names)))

    def _decode_in_turn(self) -> bool:
        self._decode_turns -= 1
        # The budget may have dropped the frame meanwhile, or the peer have reset the stream.
        if self._fetching or not self._receiver.undecoded or (job := self._begin_decode()) is None:
            return False
        self._use_turn(self._session.decoding, job.run, lambda _: self._receiver.end_decode(job))
        return True

    def _begin_decode(self) -> DecodeJob | None:
        """None if the store comes first."""
        blocks, found, self._found = self._blocks, self._found, None
        if found is None and blocks.layered:
            absent = blocks.lacks(list(self._receiver.undecoded[0][1].names))
            if absent or blocks.congested:
                self._fetching = True
                self._fetch(iter([Want(absent, [], b"")]), self._decode_fetched)
                return None
        return self._receiver.begin_decode(found or {})

    def _decode_fetched(self, found: dict[int, Block]) -> None:
        self._fetching, self._found = False, found if self._receiver.undecoded else None

    # Work that ends later.

    def _ask(self, turns: Turns, start: Callable[[], bool]) -> None:
        def start_or_crash() -> bool:
            try:
                return start()
            except Exception as error:
                self._pump.crash(error)
                return False

        turns.ask(start_or_crash)

    def _use_turn(self, turns: Turns, run: Callable[[], _T], then: Callable[[_T], None]) -> None:
        def done(work: Work[_T]) -> None:
            try:
                then(work.result())
            except Exception as error:
                self._pump.crash(error)
            turns.give_up()
            self._pump.advance()

        self._shared.workers.submit(Work(run, done))

    def _fetch(self, wants: _Wants, then: Callable[[dict[int, Block]], None]) -> None:
        """`then` gets the blocks of the last batch."""

        async def fetch() -> dict[int, Block]:
            found: dict[int, Block] = {}
            async with self._shared.fetches:
                for want in wants:
                    found = await self._blocks.fetch(want)
                await self._blocks.room()
            return found

        if not self._pump.over:
            self._pending.append(task := asyncio.create_task(fetch(), name="fetch"))
            task.add_done_callback(partial(self._when_done, then))

    def _when_done(self, then: Callable[[_T], None], work: Work[_T] | asyncio.Task[_T]) -> None:
        """The pump owns the work: it goes on afterwards, or hears of the error."""
        self._pending.remove(work)
        if isinstance(work, asyncio.Task) and work.cancelled():
            return
        try:
            then(work.result())
        except Exception as error:
            self._pump.crash(error)
        self._pump.advance()
