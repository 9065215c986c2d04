"""What all of a site's links and streams share."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, Self

from ...cache.threads import Done, Threads
from ...cache.tier import Cache
from ...protocol.budget import Budget
from ...protocol.codec.block import Block
from ...protocol.codec.deflate.policy import NEVER
from ...protocol.jobs import Fetch, OnWorker
from ...protocol.slots import SiteSlots
from ...protocol.wire.hello import FEATURES, UNPACK
from ...protocol.wire.request import Request
from ..link.pacing import RateLimit
from ..settings.model import MIB, Settings
from ..settings.text import renewed_secret
from ..settings.threads import thread_count, thread_memory
from ..stats import Stats
from ..transport.connection import AppConnection
from ..transport.tcp import TcpConnection
from .read_buffer import ReadBuffer
lazy from ..transport.tls import TlsConnection

# The part of --buffer-size that holds writes for the store, if there is one.
WRITE_QUEUE_SHARE = 8
# What a store takes in about a second, and so all that a kill can lose.
MAX_WRITE_QUEUE = 32 * MIB
RETRY_DELAY = 0.02


class Destinations(Protocol):
    """Where the streams that a peer opens lead. Each method may raise OpenError."""

    async def dial(self, request: Request, identity: str) -> AppConnection: ...
    async def start_tls(
        self, tcp: TcpConnection, request: Request, protocols: Sequence[str]
    ) -> TlsConnection: ...


@dataclass
class Shared:
    settings: Settings
    cache: Cache
    budget: Budget
    targets: Destinations
    workers: Threads
    draining: bool = False
    stats: Stats = field(default_factory=Stats)
    limit: RateLimit = field(default_factory=RateLimit)
    read_buffer: ReadBuffer = field(default_factory=ReadBuffer)
    _retries: dict[Callable[[], None], None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.slots = SiteSlots(self.workers.most)
        self._fetches: set[asyncio.Task[None]] = set()
        """The event loop itself does not keep a task alive."""

    @classmethod
    def from_settings(cls, settings: Settings, targets: Destinations) -> Self:
        """Divides the memory. The caller starts and closes the cache, and closes the workers."""
        share = settings.buffer_size // WRITE_QUEUE_SHARE
        queue_size = min(share, MAX_WRITE_QUEUE) if settings.cache else 0
        password = partial(renewed_secret, settings.cache_password_file, settings.cache_password)
        cache = Cache(settings.cache, settings.cache_size, queue_size, password)
        threads = thread_count(settings)
        budget = Budget(settings.buffer_size - queue_size - thread_memory(threads))
        shared = cls(settings, cache, budget, targets, Threads(threads, "worker", cache.gauge))
        shared.apply(settings)
        return shared

    def apply(self, settings: Settings) -> None:
        self.settings = settings
        self.limit.rate = settings.bwlimit

    @property
    def features(self) -> frozenset[str]:
        """Those that this site offers."""
        return frozenset(FEATURES) - ({UNPACK} if self.settings.unpack == NEVER else set())

    def soon(self, callback: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_soon(callback)

    def on_worker(self, command: OnWorker, done: Done) -> None:
        submit = self.workers.submit_brief if command.is_brief else self.workers.submit
        submit(partial(_timed, command), done)

    def fetch(self, command: Fetch, done: Done) -> Callable[[], object]:
        self._fetches.add(task := asyncio.create_task(_fetch(command, done), name="fetch"))
        task.add_done_callback(self._fetches.discard)
        return task.cancel

    def shortly(self, callback: Callable[[], None]) -> None:
        """For the rare waits that no event ends. They share one timer."""
        if not self._retries:
            asyncio.get_running_loop().call_later(RETRY_DELAY, self._run_retries)
        self._retries[callback] = None

    def _run_retries(self) -> None:
        callbacks, self._retries = self._retries, {}
        for callback in callbacks:
            asyncio.get_running_loop().call_soon(callback)


def _timed(command: OnWorker) -> object:
    start = time.monotonic()
    try:
        return command.work()
    finally:
        command.seconds = time.monotonic() - start


async def _fetch(command: Fetch, done: Done) -> None:
    found, start = dict[int, Block](), time.monotonic()
    try:
        async with asyncio.timeout(command.patience):
            for want in command.wants:
                found = await command.blocks.fetch(want)
            await command.blocks.wait_for_writes()
    except Exception as error:
        command.seconds = time.monotonic() - start
        done(None, error)
    else:
        command.seconds = time.monotonic() - start
        done(found, None)
