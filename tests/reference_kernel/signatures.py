"""Signs the pieces of a block, and finds such pieces in other bytes without having the block."""

import struct

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import SIGNATURE_SIZE, Copy, Signed
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_SEGMENTS, MAX_SIGNED, PIECE

from .scan import MASK, MIX

_POWER = pow(MIX, PIECE, MASK + 1)
# A target may have this many false alarms, so that no signatures can make a search take long.
BYTES_PER_ALARM, FREE_ALARMS = 64, 16


def piece_starts(size: int) -> list[int]:
    """The last piece overlaps the one before it, so that the end of a block is signed too."""
    return [min(at, size - PIECE) for at in range(0, size, PIECE)] if size >= PIECE else []


def sign(block: Bytes, /) -> bytes:
    if len(block) > MAX_BLOCK:
        raise ValueError("it is larger than a block")
    return b"".join(_signature(block[at : at + PIECE]) for at in piece_starts(len(block)))


def find_signed(targets: list[Bytes], blocks: list[Signed], /) -> list[list[Copy]]:
    """For each target, the stretches that these blocks probably hold, in order."""
    if len(targets) > MAX_SEGMENTS or len(blocks) > MAX_SIGNED:
        raise ValueError("too many targets or blocks")
    if any(len(target) > MAX_BLOCK for target in targets):
        raise ValueError("it is larger than a block")
    for size, signatures in blocks:
        if not 0 <= size <= MAX_BLOCK or len(signatures) != SIGNATURE_SIZE * len(
            piece_starts(size)
        ):
            raise ValueError("the signatures do not fit their block")
    search = _Search(blocks)
    return [search.copies_in(bytes(target)) for target in targets]


def _rolling(piece: Bytes) -> int:
    total = 0
    for byte in bytes(piece):
        total = (total + byte) * MIX & MASK
    return total


def _signature(piece: Bytes) -> bytes:
    strong = 0
    for word in struct.unpack(f"<{PIECE // 8}Q", piece):
        strong = (strong ^ strong >> 29 ^ word) * MIX & MASK
    strong = (strong ^ strong >> 29) * MIX & MASK
    return (_rolling(piece) >> 40).to_bytes(3) + (strong >> 48).to_bytes(2)


class _Search:
    def __init__(self, blocks: list[Signed]) -> None:
        self._pieces = [
            (signatures[number * SIGNATURE_SIZE :][:SIGNATURE_SIZE], block, start)
            for block, (size, signatures) in enumerate(blocks)
            for number, start in enumerate(piece_starts(size))
        ]
        self._first = {it[0]: number for number, it in reversed(list(enumerate(self._pieces)))}
        self._weak = {int.from_bytes(signature[:3]) for signature in self._first}
        self._alarms = 0

    def copies_in(self, target: bytes) -> list[Copy]:
        copies, done = list[Copy](), 0
        self._alarms = len(target) // BYTES_PER_ALARM + FREE_ALARMS
        while (found := self._roll(target, done)) is not None:
            at, number = found
            _, block, start = self._pieces[number]
            shift, end = at - start, start + PIECE
            # A block's pieces mostly come in order, and then need no search.
            for signature, its_block, later in self._pieces[number + 1 :]:
                piece = target[later + shift : later + shift + PIECE]
                if its_block != block or len(piece) < PIECE or _signature(piece) != signature:
                    break
                end = later + PIECE
            copies.append((at, end - start, block, start))
            done = end + shift
        return copies

    def _roll(self, target: bytes, start: int) -> tuple[int, int] | None:
        """The first place from `start` where a piece lies, and the first such piece."""
        total = _rolling(target[start : start + PIECE - 1])
        for at in range(start, len(target) - PIECE + 1):
            total = (total + target[at + PIECE - 1]) * MIX & MASK
            if total >> 40 in self._weak:
                if (number := self._first.get(_signature(target[at : at + PIECE]))) is not None:
                    return at, number
                self._alarms -= 1
                if not self._alarms:
                    break
            total -= target[at] * _POWER
        return None
