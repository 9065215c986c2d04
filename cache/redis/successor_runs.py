"""Lists of the blocks that followed one, so that reading ahead needs no round trip for each."""

import struct
from collections.abc import Iterator

from ...protocol.codec.kernel import unpacked

LENGTH = 128
ONE_IN = 16
"""Of the blocks have a trail."""
MAX_RUNS = 256


def has_trail(name: int) -> bool:
    return name % ONE_IN == 0


def names_in(trail: object) -> tuple[int, ...]:
    return unpacked(trail) if type(trail) is bytes else ()


class SuccessorRuns:
    """Joins successors into runs, across writes."""

    def __init__(self) -> None:
        self._runs: dict[tuple[str, int], list[int]] = {}
        """By their last name."""

    def completed_by(self, space: str, successors: dict[int, int]) -> Iterator[tuple[int, bytes]]:
        """Each name whose trail now has its full length, with that trail."""
        left, not_first = dict(successors), set(successors.values())
        for first in [name for name in successors if name not in not_first]:
            run = self._runs.pop((space, first), [first])
            while run[-1] in left:
                run.append(left.pop(run[-1]))
            for at, name in enumerate(run[:-LENGTH], 1):
                if has_trail(name):
                    yield name, struct.pack(f"<{LENGTH}Q", *run[at : at + LENGTH])
            self._runs[space, run[-1]] = run[-LENGTH:]
            if len(self._runs) > MAX_RUNS:
                del self._runs[next(iter(self._runs))]
