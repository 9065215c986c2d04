"""How a disk cache's size is shared out."""

from typing import NamedTuple

from ...protocol.wire.limits import MAX_BLOCK, MIB
from .. import record

FULL_PACK = 4 * MIB
LARGEST_PACK = FULL_PACK + record.MAX_SIZE


class Limits(NamedTuple):
    size: int
    ttl: int

    @property
    def pack_size(self) -> int:
        """A pack takes no more records once it has reached this."""
        return min(FULL_PACK, self.size // 64)

    @property
    def batch_size(self) -> int:
        """Each commit rewrites much the same pages of the index, so fewer are cheaper."""
        return min(2 * FULL_PACK, self.size // 64)

    @property
    def log_size(self) -> int:
        return min(16 * MIB, self.size // 64)

    @property
    def reserve(self) -> int:
        """For the index's log, which may pass its size, and one write or one pack being copied."""
        return 2 * self.log_size + self.batch_size + self.pack_size + MAX_BLOCK

    @property
    def room(self) -> int:
        """For packs and the index."""
        return self.size - self.reserve
