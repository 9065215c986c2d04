"""Lets a body wait for blocks that an earlier body, of any stream, is about to bring.

A sender never lets a frame leave before the frames whose blocks it names. But bodies are decoded
several at once, so one may overtake another here. If it then lacks a block, it waits until that is
cached, or until no earlier body is left and the block must be asked for.
"""

from collections import OrderedDict
from typing import Self

from .codec.kernel import CacheChanges
from .jobs import Signal, Steps


class Arrivals:
    """One session's bodies that are not yet decoded."""

    def __init__(self) -> None:
        self.in_order: OrderedDict[Arrival, None] = OrderedDict()
        self.by_wanted_block: dict[int, dict[Arrival, None]] = {}

    def note(self, changes: CacheChanges) -> None:
        if self.by_wanted_block:
            for name in changes.added_names:
                for arrival in self.by_wanted_block.get(name, ()):
                    arrival.woken.set()


class Arrival:
    """One body's place in line, for as long as its `with` block lasts."""

    __slots__ = ("_all", "woken")

    def __init__(self, arrivals: Arrivals) -> None:
        self.woken = Signal()
        self._all = arrivals

    def __enter__(self) -> Self:
        self._all.in_order[self] = None
        return self

    def __exit__(self, *_: object) -> None:
        in_order = self._all.in_order
        del in_order[self]
        if in_order:
            next(iter(in_order)).woken.set()

    @property
    def is_first(self) -> bool:
        return next(iter(self._all.in_order)) is self

    def wait_for(self, name: int) -> Steps[None]:
        if self.is_first:
            return
        self.woken, wanted = Signal(), self._all.by_wanted_block
        wanted.setdefault(name, {})[self] = None
        try:
            yield from self.woken.wait()
        finally:
            del wanted[name][self]
            if not wanted[name]:
                del wanted[name]
