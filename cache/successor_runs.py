"""Trails: lists of the blocks that followed one, so that Redis need not be asked for each."""

import struct
from array import array
from collections.abc import Callable, Iterable

from ..protocol.codec.kernel import unpacked

LENGTH = 128
ONE_IN = 16
"""Of the blocks have a trail."""
MAX_RUNS = 16
"""For each peer. Each takes 1 KiB."""


def has_trail(name: int) -> bool:
    return name % ONE_IN == 0


def names_in(trail: object) -> tuple[int, ...]:
    return unpacked(trail) if type(trail) is bytes else ()


class SuccessorRuns:
    """Joins one peer's new successors into runs, across frames."""

    def __init__(self, known: Callable[[int], int | None] = lambda _: None) -> None:
        """`known` gives the successors that have not changed, which bridge the gaps."""
        self._known = known
        self._runs: dict[int, array[int]] = {}
        """By their last name, the latest last."""

    def completed_by(self, followed: Iterable[tuple[int, int]]) -> dict[int, bytes]:
        """Each name whose trail now has its full length, with that trail."""
        trails, runs = {}, self._runs
        for name, after in followed:
            run = runs.pop(name, None) or self._bridged_to(name) or array("Q", [name])
            run.append(after)
            while len(run) > LENGTH:
                if has_trail(first := run.pop(0)):
                    trails[first] = struct.pack(f"<{LENGTH}Q", *run[:LENGTH])
            runs[after] = run
            if len(runs) > MAX_RUNS:
                del runs[next(iter(runs))]
        return trails

    def _bridged_to(self, name: int) -> array[int] | None:
        """The latest run, if it leads there soon."""
        gap = array("Q")
        step = last = next(reversed(self._runs), None)
        while step is not None and len(gap) < LENGTH and (step := self._known(step)) is not None:
            gap.append(step)
            if step == name and last is not None:
                return self._runs.pop(last) + gap
        return None
