"""Load that several suites put on a pair."""

import random
import time

from tests.e2e.conversations import in_background, ping


def renamed(data, seed):
    """`data` with its byte values permuted: the same structure, and new to every cache."""
    return data.translate(bytes(random.Random(seed).sample(range(256), 256)))


def at_once(work, items):
    """Run `work` on every item in its own thread. Returns the results, and the seconds in all."""
    start = time.perf_counter()
    futures = [in_background(work, item) for item in items]
    return [future.result() for future in futures], time.perf_counter() - start


def round_trip(sock, size=100):
    """Seconds for so many new bytes to come back from an echoing origin."""
    message, start = random.randbytes(size), time.perf_counter()
    ping(sock, message)
    return time.perf_counter() - start
