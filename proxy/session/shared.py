"""What all of a site's links and streams share."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from ...cache.tier import Cache
from ...protocol.budget import Budget
from ...protocol.codec.deflate.policy import NEVER
from ...protocol.wire.hello import FEATURES, UNPACK
from ..egress import Targets
from ..link.pacing import RateLimit
from ..settings.model import Settings
from ..stats import Stats
from .compressors import Compressors
from .read_buffer import ReadBuffer
from .workers import Turns, WorkerPool

# Each fetch holds a frame's blocks outside the budget.
MAX_FETCHES = 4
# And so does each frame that is being unpacked or made again, with its plain bytes.
MAX_UNPACKING = 2
RETRY_DELAY = 0.02


@dataclass
class Shared:
    settings: Settings
    cache: Cache
    budget: Budget
    targets: Targets
    workers: WorkerPool
    draining: bool = False
    stats: Stats = field(default_factory=Stats)
    compressors: Compressors = field(default_factory=Compressors)
    limit: RateLimit = field(default_factory=RateLimit)
    fetches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(MAX_FETCHES))
    unpacking: Turns = field(default_factory=lambda: Turns(MAX_UNPACKING))
    read_buffer: ReadBuffer = field(default_factory=ReadBuffer)
    _retries: dict[Callable[[], None], None] = field(default_factory=dict)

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
