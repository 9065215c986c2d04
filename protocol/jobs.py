"""How the pipelines ask for what they cannot do themselves.

A job is a generator. It runs on the event loop, where it may touch any state of its session, until
it yields a command. A driver carries the command out, and then resumes the job with the result. So
a pipeline reads as straight code, although the protocol has no threads, tasks or sockets.

There are three commands: `OnWorker`, `Fetch` and `Wait`. Who goes first is decided in `slots.py`,
not by the driver, so the simulation follows the same rules as a real site.

When a stream ends, its jobs are cancelled: each generator is closed, which runs its `with` blocks.
One that is on a worker is closed once that work is over.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from .codec.block import Blocks, Want


@dataclass(slots=True)
class OnWorker:
    """Call `work` later, as a rule on another thread. The job gets its result or its exception."""

    work: Callable[[], Any]
    cost: int
    """A rough guess at its time, in nanoseconds."""
    is_brief: bool = False
    """It is sure to be over in a few milliseconds, so it may run on the event loop instead."""
    seconds: float = 0.0
    """How long it took. The driver fills this in."""


@dataclass(slots=True)
class Fetch:
    """Bring each batch from the store into memory, and wait until the store can take more writes.

    The job gets the blocks of the last batch, or TimeoutError once `patience` has run out.
    """

    blocks: Blocks
    wants: Iterator[Want]
    patience: float | None = None
    seconds: float = 0.0
    """How long it took. The driver fills this in."""


@dataclass(slots=True)
class Wait:
    signal: Signal


Command = OnWorker | Fetch | Wait

type Steps[Result] = Generator[Command, Any, Result]
"""A job, or a stage of one."""


class Signal:
    """Something that happens once."""

    __slots__ = ("is_set", "listeners")

    def __init__(self) -> None:
        self.is_set = False
        self.listeners: list[Callable[[], None]] = []
        """The driver's. They only note that a job can go on, so `set` is safe to call anywhere."""

    def set(self) -> None:
        self.is_set = True
        listeners, self.listeners = self.listeners, []
        for listener in listeners:
            listener()

    def wait(self) -> Steps[None]:
        if not self.is_set:
            yield Wait(self)


class JobOwner(Protocol):
    stream: int | None
    """The one that is looked at again when a job ends, and is reset if the job raises."""


class Driver(Protocol):
    def start(self, owner: JobOwner, steps: Steps[None]) -> None:
        """Jobs take their first steps soon, in the order in which they were started."""

    def cancel(self, owner: JobOwner) -> None:
        """All of its jobs."""
