"""What all of a site's links and streams share."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Protocol, Self

from ...cache.tier import Cache
from ...protocol.budget import Budget
from ...protocol.codec.deflate.policy import NEVER
from ...protocol.wire.hello import FEATURES, UNPACK
from ...protocol.wire.request import Request
from ..link.pacing import RateLimit
from ..settings.model import MIB, Settings
from ..settings.text import renewed_secret
from ..settings.threads import thread_count, thread_memory
from ..stats import Stats
from ..transport.connection import AppConnection
from ..transport.tcp import TcpConnection
from .compressors import Compressors
from .read_buffer import ReadBuffer
from .workers import Turns, WorkerPool

if TYPE_CHECKING:
    from ..transport.tls import TlsConnection

# The part of --buffer-size that holds writes for the store, if there is one.
WRITE_QUEUE_SHARE = 8
# What a store takes in about a second, and so all that a kill can lose.
MAX_WRITE_QUEUE = 32 * MIB
# Each fetch holds a frame's blocks outside the budget.
MAX_FETCHES = 4
# And so does each frame that is being unpacked or made again, with its plain bytes.
MAX_UNPACKING = 2
RETRY_DELAY = 0.02


class Destinations(Protocol):
    """Where the streams that a peer opens lead. Each method may raise OpenError."""

    async def dial(self, request: Request, identity: str) -> AppConnection: ...
    async def start_tls(
        self, tcp: TcpConnection, request: Request, protocols: Sequence[str]
    ) -> "TlsConnection": ...


@dataclass
class Shared:
    settings: Settings
    cache: Cache
    budget: Budget
    targets: Destinations
    workers: WorkerPool
    draining: bool = False
    stats: Stats = field(default_factory=Stats)
    compressors: Compressors = field(default_factory=Compressors)
    limit: RateLimit = field(default_factory=RateLimit)
    fetches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(MAX_FETCHES))
    unpacking: Turns = field(default_factory=lambda: Turns(MAX_UNPACKING))
    read_buffer: ReadBuffer = field(default_factory=ReadBuffer)
    _retries: dict[Callable[[], None], None] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, settings: Settings, targets: Destinations) -> Self:
        """Divides the memory. The caller starts and closes the cache, and closes the workers."""
        share = settings.buffer_size // WRITE_QUEUE_SHARE
        queue_size = min(share, MAX_WRITE_QUEUE) if settings.cache else 0
        password = partial(renewed_secret, settings.cache_password_file, settings.cache_password)
        cache = Cache(settings.cache, settings.cache_size, queue_size, password)
        threads = thread_count(settings)
        budget = Budget(settings.buffer_size - queue_size - thread_memory(threads))
        shared = cls(settings, cache, budget, targets, WorkerPool(threads))
        shared.apply(settings)
        return shared

    def apply(self, settings: Settings) -> None:
        self.settings = settings
        self.limit.rate = settings.bwlimit
        self.compressors.fixed_level = settings.compression_level

    @property
    def features(self) -> frozenset[str]:
        """Those that this site offers."""
        return frozenset(FEATURES) - ({UNPACK} if self.settings.unpack == NEVER else set())

    def soon(self, callback: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_soon(callback)

    def shortly(self, callback: Callable[[], None]) -> None:
        """For the rare waits that no event ends. They share one timer."""
        if not self._retries:
            asyncio.get_running_loop().call_later(RETRY_DELAY, self._run_retries)
        self._retries[callback] = None

    def _run_retries(self) -> None:
        callbacks, self._retries = self._retries, {}
        for callback in callbacks:
            asyncio.get_running_loop().call_soon(callback)
