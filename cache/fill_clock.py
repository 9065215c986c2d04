"""How quickly a store is filling, which decides when a block in use must be marked as used."""

import math
import time
from collections import deque

STEPS = 8
"""The time is noted whenever another such share of the store's capacity has been written."""
STEPS_BEHIND = 2
"""A mark costs a write for each anchor, so it waits until a block is this many steps old."""


class FillClock:
    def __init__(self) -> None:
        self._steps = deque([-math.inf], maxlen=STEPS_BEHIND + 1)
        self._since_step = 0
        self._since_check = 0
        self._intake = 0

    @property
    def refresh_before(self) -> float:
        """What was written before this time is on its way to being evicted."""
        return self._steps[0]

    def wrote(self, size: int, capacity: int) -> None:
        self._since_check += size
        self._since_step += size
        if step := capacity // STEPS:
            steps, self._since_step = divmod(self._since_step, step)
            self._steps.extend([time.monotonic()] * min(steps, STEPS))

    def checked(self, intake: int, capacity: int) -> None:
        """Counts what others wrote, such as replicas, from the store's own running total."""
        if self._intake:
            self.wrote(max(intake - self._intake - self._since_check, 0), capacity)
        self._intake, self._since_check = intake, 0
