"""The part of a stream that went by without being inflated, because the peer had it anyway.

A repeat thus costs no more time than before. If new bytes follow, it is read back from the cache.
"""

from array import array
from collections.abc import Iterator

from .. import kernel
from ..kernel import Segment, Space

MOST_BLOCKS = 1024


class Backlog:
    __slots__ = ("_names", "_taken")

    def __init__(self) -> None:
        self._names = array("Q")
        self._taken = 0
        """How much of the first block, or else of the open one, was inflated after all."""

    @property
    def is_long(self) -> bool:
        return len(self._names) >= MOST_BLOCKS

    @property
    def memory(self) -> int:
        return 8 * len(self._names)

    def add(self, segments: list[Segment]) -> None:
        self._names.extend([it.name for it in segments if it.block])

    def take(self, space: Space, keep: int = 0) -> Iterator[bytes | None]:
        """The oldest blocks, until `keep` are left. None stands for one that is gone."""
        names = self._names[: len(self._names) - keep]
        del self._names[: len(names)]
        for name in names:
            found, taken, self._taken = kernel.get_block(space, name), self._taken, 0
            yield found[0][taken:] if found else None

    def take_open(self, start: bytes, size_afterwards: int) -> bytes:
        """`start` is the open block, before a frame that is inflated."""
        taken, self._taken = self._taken, size_afterwards
        return start[taken:]
