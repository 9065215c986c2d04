"""Takes one stream's frames through their jobs' steps, and through zstd."""

import time
from functools import partial
from itertools import chain

from ....protocol.buffers import Bytes
from ....protocol.codec.encoder import HEAVY, EncodeJob, Pause, Steps
from ....protocol.offers.scanner import ScoutJob
from ....protocol.send.outgoing import OutgoingBody
from ....protocol.wire.limits import SMALL_FRAME
from ..compressors import is_quick
from ..pump import StreamPump
from ..shared import Shared
from ..workers import Work
from .direction import WORKER_ABOVE, Direction, SessionCoding


class Encoding(Direction):
    __slots__ = ("_is_busy", "_is_heavy", "_is_large", "_sender", "_steps")

    def __init__(self, session: SessionCoding, shared: Shared, pump: StreamPump) -> None:
        super().__init__(session, shared, pump)
        self._sender = pump.stream.sender
        self._steps: Steps = iter(())
        self._is_busy = self._is_large = self._is_heavy = False

    def advance(self) -> None:
        sender = self._sender
        while not self._is_busy and (first := sender.next_work()) is not None:
            self._is_busy, self._is_heavy = True, False
            is_long = len(first.data) > WORKER_ABOVE or bool(first.segments)
            # It could name blocks that a worker has just cached, ahead of the frame that has them.
            may_overtake = len(first.data) > SMALL_FRAME and not self._session.encoding.free
            self._is_large = is_long or may_overtake or sender.makes_offers
            self._go_on()
        while (answer := sender.next_answer()) is not None:
            self._compress(answer)

    def _go_on(self) -> None:
        """To the job's next pause: here, or on a worker once it has the turns that it needs."""
        session, unpacking = self._session.encoding, self._shared.unpacking
        if not self._sender.uncoded:  # The peer has reset the stream meanwhile.
            self._release()
        elif not (self._is_large or self._is_heavy):
            self._on_pause(job := self._job(), self._step(job))
        elif session not in self._held:
            self._take(session, self._await_room if self._is_heavy else self._start)
        elif self._is_heavy and unpacking not in self._held:
            self._await_room()
        else:
            self._start()

    def _await_room(self) -> bool:
        if self._sender.uncoded:
            self._take(self._shared.unpacking, self._start)
        return bool(self._sender.uncoded)

    def _job(self) -> EncodeJob | ScoutJob:
        if (job := self._sender.job) is None:
            job = self._sender.begin_job()
            self._steps = job.steps(self._blocks.layered)
        return job

    def _start(self) -> bool:
        if not self._sender.uncoded:
            self._release()
            return False
        if self._sender.job is None and self._sender.next_work() is None:
            self._is_busy = False  # It goes on when its offer is answered.
            return False
        return self._run(partial(self._step, job := self._job()), partial(self._on_pause, job))

    def _step(self, job: EncodeJob | ScoutJob) -> Pause | list[Bytes] | None:
        """On any thread. At the job's end, it gives the body if that is quickly made."""
        start = time.thread_time() if self._is_heavy else None
        try:
            for pause in self._steps:
                if pause == HEAVY:
                    return pause
                if (first := next(pause, None)) is not None or self._blocks.congested:
                    return chain([first] if first else [], pause)
        finally:
            if start is not None:
                job.heavy_seconds += time.thread_time() - start
        if isinstance(job, EncodeJob) and is_quick(job.draft):
            return self._shared.compressors.compress(job.draft)
        return None

    def _on_pause(self, job: EncodeJob | ScoutJob, outcome: Pause | list[Bytes] | None) -> None:
        sender = self._sender
        if outcome is None or isinstance(outcome, list) or not sender.uncoded:
            self._is_busy, self._steps = False, iter(())
            frame = sender.end_job(job)
            self._release()
            if frame is not None and isinstance(outcome, list):
                sender.compressed(frame, outcome)
            elif frame is not None:
                self._compress(frame)
            return
        sender.record_news(job)
        if outcome == HEAVY:
            self._is_heavy = True
            self._go_on()
            return
        # A heavy job has added blocks already, so no other frame of its session may pass it.
        if not self._is_heavy:
            self._release()
        self._fetch(outcome, lambda _: self._go_on())

    def _compress(self, outgoing: OutgoingBody) -> None:
        compressors, then = self._shared.compressors, partial(self._sender.compressed, outgoing)
        if is_quick(outgoing.draft):
            then(compressors.compress(outgoing.draft))
            return
        run = compressors.timed(outgoing.draft, self._session.level)
        self._pending.append(work := Work(run, partial(self._when_done, then)))
        self._shared.workers.submit(work)
