"""The receiver's side of an offer: which of its blocks are those, and which are like them."""

from collections import Counter
from collections.abc import Iterator

from ..codec import kernel, prefetch
from ..codec.block import Want
from ..codec.kernel import Position, Segment, Space
from .entries import EAGER, Entry

MOST_SIMILAR = 8
"""For one offered block."""


class Search:
    """Looks through one set of blocks after another, and keeps the best for each entry."""

    def __init__(self, entries: list[Entry], eagerness: int) -> None:
        self.held: dict[int, Space] = {}
        self._entries = entries
        self._is_eager = eagerness >= EAGER
        self._open = [True] * len(entries)
        self._best: dict[int, tuple[int, list[int], Space]] = {}
        """For each entry: how alike the blocks are, their names, and where they were found."""

    @property
    def is_done(self) -> bool:
        return not any(self._open)

    @property
    def similar(self) -> dict[int, Space]:
        best = (it for place, it in sorted(self._best.items()) if self._open[place])
        return {name: space for _, names, space in best for name in names}

    def wants(self, space: Space) -> Iterator[Want]:
        """What to fetch from a store, ahead of `look`."""
        segments = [
            Segment(b"", anchors, b"", b"whole" if name else b"", name)
            for (name, anchors), is_open in zip(self._entries, self._open, strict=True)
            if is_open
        ]
        return prefetch.wants(space, Position(0), segments)

    def look(self, space: Space) -> None:
        lead: int | None = None
        for place, (name, anchors) in enumerate(self._entries):
            if name and self._has(space, name):
                self.held.setdefault(name, space)
                self._open[place], lead = False, name
            elif self._open[place]:
                found, lead = self._like(space, anchors, lead)
                likeness = sum(it in found for it in kernel.get_hints(space, anchors))
                # On a tie the later set wins: the first has what this very stream has brought.
                if found and likeness >= self._best.get(place, (0,))[0]:
                    self._best[place] = likeness, found, space
            else:
                lead = None

    def _like(self, space: Space, anchors: bytes, lead: int | None) -> tuple[list[int], int | None]:
        """Similar blocks, and the one among them that the next entry may follow."""
        shared = Counter(kernel.get_hints(space, anchors))
        expected = None if lead is None or not anchors else kernel.successor(space, lead)
        found = [
            name
            for name, count in shared.most_common(MOST_SIMILAR)
            if (count > 1 or self._is_eager or name == expected) and self._has(space, name)
        ]
        # An anchor leads only to the latest block that has it, and an edit may have removed it.
        if expected is not None and expected not in found and self._has(space, expected):
            return [expected, *found], found[0] if found else None
        return found, expected if expected in found else next(iter(found), None)

    def _has(self, space: Space, name: int) -> bool:
        return not kernel.lacking(space, [name], True)
