"""Rebuilds one stream's frames, in the order in which their session's bodies arrived."""

from functools import partial

from ....protocol.codec.block import Block, Want
from ....protocol.codec.decoder import DecodeJob
from ..pump import StreamPump
from ..shared import Shared
from .direction import WORKER_ABOVE, WORKER_ABOVE_SEGMENTS, Direction, SessionCoding


class Decoding(Direction):
    __slots__ = ("_asked", "_found", "_is_fetching", "_receiver")

    def __init__(self, session: SessionCoding, shared: Shared, pump: StreamPump) -> None:
        super().__init__(session, shared, pump)
        self._receiver = pump.stream.receiver
        self._asked = 0
        """Turns: one for each body, so that a session's are decoded as they arrived."""
        self._is_fetching = False
        """For the first body that is still to decode."""
        self._found: dict[int, Block] | None = None
        """What that fetch gave."""

    def advance(self) -> bool:
        receiver = self._receiver
        if len(receiver.undecoded) <= self._asked or self._is_fetching:
            return False
        if self._can_decode_at_once():
            if (job := self._begin()) is None:
                return False
            job.run()
            receiver.end_decode(job)
            return True
        for _ in range(len(receiver.undecoded) - self._asked):
            self._asked += 1
            self._take(self._session.decoding, self._start)
        return False

    def _can_decode_at_once(self) -> bool:
        """A small body may overtake those of other streams, unless it could need their blocks."""
        if self._asked or self._receiver.job:
            return False
        frame, body = self._receiver.undecoded[0]
        is_large = body.known_size > WORKER_ABOVE or len(body.steps) > WORKER_ABOVE_SEGMENTS
        if is_large or (frame.body and frame.body.layout):
            return False
        return bool(self._session.decoding.free) or not self._blocks.lacks(list(body.names))

    def _start(self) -> bool:
        self._asked -= 1
        # The budget may have dropped the frame meanwhile, or the peer have reset the stream.
        if self._is_fetching or not self._receiver.undecoded or (job := self._begin()) is None:
            return False
        run = partial(self._run, job.run, lambda _: self._end(job))
        if not (job.own and job.own.layout):
            return run()
        self._take(self._shared.unpacking, run)
        return True

    def _end(self, job: DecodeJob) -> None:
        self._receiver.end_decode(job)
        self._release()

    def _begin(self) -> DecodeJob | None:
        """None if the store comes first."""
        blocks, found, self._found = self._blocks, self._found, None
        if found is None and blocks.layered:
            absent = blocks.lacks(list(self._receiver.undecoded[0][1].names))
            if absent or blocks.congested:
                self._is_fetching = True
                self._fetch(iter([Want(absent, [], b"")]), self._on_fetched)
                return None
        return self._receiver.begin_decode(found or {})

    def _on_fetched(self, found: dict[int, Block]) -> None:
        self._is_fetching, self._found = False, found if self._receiver.undecoded else None
