"""Runs the real sessions, drivers and pumps through chaos.py, weather.py and nights.py.

python -m tests.protocol.simulation [SEED | FIRST-LAST ...]
"""

import sys
from collections import Counter

from sendonce.protocol.states import TRAITS

from .chaos import Chaos
from .nights import Nights
from .weather import Weather

PATHS = (
    "completed", "aborted", "reset after data", "half-close", "early close", "stall", "parked",
    "out of order", "waited for a block", "cut", "lost packet", "lost open",
    "resumed inside a body", "evicted", "rotted", "swapped", "collision", "missing", "mismatch",
    "dropped", "reference", "delta", "compression", "passed through", "crowded", "slow reader",
    "paused reader", "timed cut", "unpacking", "reported late",
    "offers and signatures", "delayed answer", "cut before an answer",
    "gzip saved in spite of repairs", "gzip after a loss",
    *(state.name for state, traits in TRAITS.items() if not traits.over),
)  # fmt: skip


def simulate(seeds):
    """How often each path was reached."""
    reached = Counter()
    for seed in seeds:
        try:
            reached += Chaos(seed).run() + Weather(seed).run()
            if seed % 4 == 0:  # It takes longer than the other two together.
                reached += Nights(seed).run()
        except Exception as error:
            error.add_note(f"to repeat it: python -m tests.protocol.simulation {seed}")
            raise
    return reached


def main(arguments):
    seeds = []
    for argument in arguments or ["0-1999"]:
        first, _, last = argument.partition("-")
        seeds += range(int(first), int(last or first) + 1)
    reached = simulate(seeds)
    for path in PATHS:
        print(f"{path:22} {reached[path]:>14,}")
    print(f"{len(seeds)} seeds passed")


if __name__ == "__main__":
    main(sys.argv[1:])
