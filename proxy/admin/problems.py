"""Say why links are missing and why streams have failed, the latest first."""

import time
from collections.abc import Iterator

from ..stats import Setback, Stats
from .report import Problem

MAX_SHOWN = 4
"""Of links, and of streams."""
LINK_FAILURE_SHOWN = 600.0
"""A real peer tries again within seconds. After this long, it was a stranger or has left."""

_NO_LINK = "no_link"


def problems(stats: Stats) -> list[Problem]:
    now, found = time.monotonic(), []
    for group in (_of_links(stats, now), _of_streams(stats)):
        latest = sorted(group, key=lambda it: it[1].at, reverse=True)[:MAX_SHOWN]
        found += [Problem(reason, it.text, round(now - it.at, 1)) for reason, it in latest]
    return found


def _of_links(stats: Stats, now: float) -> Iterator[tuple[str, Setback]]:
    for failure in stats.link_failures.values():
        if now - failure.at < LINK_FAILURE_SHOWN:
            yield _NO_LINK, failure
    for peer in stats.peers.values():
        if (loss := peer.last_loss) and not peer.links_up:
            remedy = "check that it runs and can be reached, and read `sendonce status` there"
            yield _NO_LINK, Setback(f"{loss.text}; {remedy}", loss.at)


def _of_streams(stats: Stats) -> Iterator[tuple[str, Setback]]:
    """One for each forward and outcome, so that clients which hang up hide no graver fault."""
    if stats.last_turned_away:
        yield "turned_away", stats.last_turned_away
    for peer in stats.peers.values():
        for forward in peer.forwards.values():
            yield from forward.last_failures.items()
