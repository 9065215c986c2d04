"""Troubles with single targets. Each is logged, and stays among the status hints for a while."""

import logging
import time

from .logs import Throttle, printable

log = logging.getLogger(__name__)

MAX_NOTICES = 16
LIFETIME = 900.0


class Notices:
    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], tuple[float, str]] = {}
        self._log = Throttle(log)

    def add(self, reason: str, target: str, text: str) -> None:
        """In place of the last one for that reason and target."""
        self._log.warning("%s", text)
        self._latest.pop((reason, target), None)
        self._latest[reason, target] = time.monotonic(), printable(text)
        if len(self._latest) > MAX_NOTICES:
            del self._latest[next(iter(self._latest))]

    def recent(self) -> list[tuple[str, str]]:
        """Reasons and texts."""
        since = time.monotonic() - LIFETIME
        return [(key[0], text) for key, (at, text) in self._latest.items() if at > since]
