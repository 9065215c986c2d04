"""The part of a stream that went by without being inflated, because the peer had it anyway.

A repeat thus costs no more time than before. If new bytes follow, it is read back from the cache.
"""

from array import array

from ...wire.limits import MAX_BLOCK
from .. import kernel
from ..kernel import Segment, Space


class Backlog:
    __slots__ = ("_names", "_open", "_skipped")

    def __init__(self) -> None:
        self._names = array("Q")
        self._skipped = 0
        """How much of the first block came before the backlog."""
        self._open = bytearray()
        """What follows the last whole block."""

    def __bool__(self) -> bool:
        return bool(self._names or self._open)

    def is_longer_than(self, blocks: int) -> bool:
        return len(self._names) > blocks or len(self._open) > MAX_BLOCK

    @property
    def memory(self) -> int:
        return 8 * len(self._names) + len(self._open)

    def add(self, segments: list[Segment]) -> None:
        for segment in segments:
            if not segment.block:
                self._open += segment.data
                continue
            if not self._names:
                self._skipped = max(len(segment.block) - len(segment.data) - len(self._open), 0)
            self._names.append(segment.name)
            self._open = bytearray()

    def take(self, space: Space) -> bytes | None:
        """Its oldest block, or None if the cache has lost that."""
        if not self._names:
            rest, self._open = bytes(self._open), bytearray()
            return rest
        found, skipped, self._skipped = (
            kernel.get_block(space, self._names.pop(0)),
            self._skipped,
            0,
        )
        return found[0][skipped:] if found else None
