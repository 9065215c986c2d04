"""What all of a site's links and streams share."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from ...cache.tier import Cache
from ...protocol.budget import Budget
from ...protocol.wire.limits import MAX_FRAME
from ..egress import Targets
from ..link.pacing import RateLimit
from ..settings.model import Settings
from ..stats import Stats
from .compressors import CompressorPool

# Each fetch holds a frame's blocks outside the budget.
MAX_FETCHES = 4
RETRY_DELAY = 0.02


@dataclass
class Shared:
    settings: Settings
    cache: Cache
    budget: Budget
    targets: Targets
    draining: bool = False
    stats: Stats = field(default_factory=Stats)
    compressors: CompressorPool = field(default_factory=CompressorPool)
    limit: RateLimit = field(default_factory=RateLimit)
    fetches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(MAX_FETCHES))
    scratch: memoryview = field(default_factory=lambda: memoryview(bytearray(MAX_FRAME)))
    """Every socket is read into this, so an idle stream needs no buffer."""
    _retries: dict[Callable[[], None], None] = field(default_factory=dict)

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
