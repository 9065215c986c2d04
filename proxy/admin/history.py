"""The last few minutes of traffic, so that the page's chart is full when it opens."""

import asyncio
import time
from collections import deque
from typing import NamedTuple

from ..stats import Observed
from .survey import totals

INTERVAL = 1.0
LENGTH = 301


class Sample(NamedTuple):
    seconds: float
    """Since recording began."""
    plain: int
    link: int


class History:
    def __init__(self, site: Observed) -> None:
        self.samples: deque[Sample] = deque(maxlen=LENGTH)
        self._site = site
        self._began = time.monotonic()
        self._timer: asyncio.TimerHandle | None = None

    def record(self) -> None:
        """Take a sample now, and one every INTERVAL until `stop`."""
        self._timer = asyncio.get_running_loop().call_later(INTERVAL, self.record)
        seconds = round(time.monotonic() - self._began, 3)
        self.samples.append(Sample(seconds, *totals(self._site.stats)))

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
