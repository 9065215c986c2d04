"""The latest signatures. Both sites keep the same list, so that a block is signed only once."""

from ..codec.kernel import SIGNATURE_SIZE
from ..wire.limits import KIB, PIECE

REMEMBERED = 512 * KIB
BLOCK_COST = 160


def signatures_size(block_size: int) -> int:
    return SIGNATURE_SIZE * -(-block_size // PIECE) if block_size >= PIECE else 0


class Remembered:
    def __init__(self) -> None:
        self.blocks: dict[int, tuple[int, bytes]] = {}
        """Each one's size and signatures, the oldest first. Their signer keeps only the size."""
        self._cost = 0

    def add(self, name: int, size: int, signatures: bytes = b"") -> None:
        self._remove(name)
        self.blocks[name] = size, signatures
        self._cost += BLOCK_COST + signatures_size(size)
        while self._cost > REMEMBERED:
            self._remove(next(iter(self.blocks)))

    def _remove(self, name: int) -> None:
        if (block := self.blocks.pop(name, None)) is not None:
            self._cost -= BLOCK_COST + signatures_size(block[0])
