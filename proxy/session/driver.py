"""Runs one session's jobs, and carries out the commands that they yield.

`protocol/jobs.py` says what those mean. The driver decides nothing, and it reaches threads and the
store only through its `Machinery`, so the simulation runs this very class.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from ...cache.threads import Done
from ...protocol.jobs import Fetch, JobOwner, OnWorker, Steps, Wait

MOST_STEPS = 256
"""In one turn on the event loop."""


class Machinery(Protocol):
    def soon(self, callback: Callable[[], None]) -> None:
        """Call back once others have had their turn."""

    def on_worker(self, command: OnWorker, done: Done) -> None: ...
    def fetch(self, command: Fetch, done: Done) -> Callable[[], object]:
        """Returns a function that abandons the fetch."""


class Listener(Protocol):
    """The session."""

    def on_job_end(self, stream: int | None, error: Exception | None) -> None: ...
    def advance(self) -> None:
        """Call `run`, and act on what the jobs have done."""


@dataclass(slots=True, eq=False)
class _Job:
    owner: JobOwner
    steps: Steps[None]
    is_busy: bool = False
    """It is taking a step, or is on a worker. Neither can be interrupted."""
    is_cancelled: bool = False
    abandon_fetch: Callable[[], object] | None = None


class JobDriver:
    def __init__(self, machinery: Machinery, listener: Listener) -> None:
        self._machinery = machinery
        self._listener = listener
        self._jobs: dict[JobOwner, dict[_Job, None]] = {}
        self._ready: deque[tuple[_Job, Any, Exception | None]] = deque()
        self._is_running = self._is_scheduled = False

    @property
    def is_idle(self) -> bool:
        return not self._jobs

    @property
    def has_steps(self) -> bool:
        return bool(self._ready)

    def start(self, owner: JobOwner, steps: Steps[None]) -> None:
        job = _Job(owner, steps)
        self._jobs.setdefault(owner, {})[job] = None
        self._wake(job)

    def cancel(self, owner: JobOwner) -> None:
        for job in self._jobs.pop(owner, ()):
            job.is_cancelled = True
            if job.abandon_fetch is not None:
                job.abandon_fetch()
                job.abandon_fetch = None
            if not job.is_busy:
                job.steps.close()

    def run(self) -> None:
        """Take the steps that can be taken. Calling this saves time, but is never needed."""
        if self._is_running or not self._ready:
            return
        self._is_running = True
        try:
            for _ in range(MOST_STEPS):
                self._step(*self._ready.popleft())
                if not self._ready:
                    return
            self._schedule()
        finally:
            self._is_running = False

    def _step(self, job: _Job, result: Any, error: Exception | None) -> None:
        job.is_busy, job.abandon_fetch = True, None
        try:
            if not job.is_cancelled:
                command = job.steps.send(result) if error is None else job.steps.throw(error)
            # Its own step may have cancelled it.
            if job.is_cancelled:
                job.steps.close()
                return
        except StopIteration:
            self._end(job, None)
            return
        except Exception as raised:
            self._end(job, raised)
            return
        job.is_busy = isinstance(command, OnWorker)
        match command:
            case OnWorker():
                self._machinery.on_worker(command, partial(self._on_done, job))
            case Fetch():
                job.abandon_fetch = self._machinery.fetch(command, partial(self._on_done, job))
            case Wait(signal):
                signal.listeners.append(partial(self._wake, job))

    def _end(self, job: _Job, error: Exception | None) -> None:
        if not job.is_cancelled:
            del self._jobs[job.owner][job]
            if not self._jobs[job.owner]:
                del self._jobs[job.owner]
        self._listener.on_job_end(job.owner.stream, error)

    def _on_done(self, job: _Job, result: Any, error: Exception | None) -> None:
        self._ready.append((job, result, error))
        self._listener.advance()

    def _wake(self, job: _Job) -> None:
        self._ready.append((job, None, None))
        self._schedule()

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._machinery.soon(self._on_schedule)

    def _on_schedule(self) -> None:
        self._is_scheduled = False
        self._listener.advance()
