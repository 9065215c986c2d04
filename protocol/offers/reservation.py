"""The memory for one direction of a session's offers, which it holds only while it has some."""

from ..budget import Budget

IDLE_SECONDS = 10.0


class OfferReservation:
    def __init__(self, budget: Budget) -> None:
        self.is_held = False
        self._budget = budget
        self._idle_since: float | None = None

    def take(self) -> bool:
        self.is_held = self.is_held or self._budget.admit_offers(1)
        self._idle_since = None
        return self.is_held

    def is_idle(self, now: float, is_busy: bool) -> bool:
        if is_busy or self._idle_since is None:
            self._idle_since = now
        return self.is_held and now - self._idle_since > IDLE_SECONDS

    def give_back(self) -> None:
        if self.is_held:
            self.is_held = False
            self._budget.admit_offers(-1)
