"""Bits, Huffman codes, block headers and tokens."""

from dataclasses import dataclass, field

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import BAD, NEEDS_MORE, OK
from sendonce.protocol.wire.unpacking import Place

BETWEEN_BLOCKS, STORED, CODED = range(3)

MAX_MATCH, MAX_PENDING = 258, 1024
LITERAL_CODES, ALL_CODES, END_OF_BLOCK = 288, 320, 256
LENGTHS_ORDER = (16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15)
FIXED_LENGTHS = bytes([8] * 144 + [9] * 112 + [7] * 24 + [8] * 8 + [5] * 32)
REPEATS = {16: (3, 2), 17: (3, 3), 18: (11, 7)}
"""For these symbols in a header: the least count, and the extra bits."""
_NO_SYMBOL = 511

Token = tuple[int, int]
"""A length and a distance. A literal is 1 and its byte. The end of a block is 0 and 256."""


class Reader:
    """Past the end, there are zeros."""

    def __init__(self, data: Bytes, at: int = 0) -> None:
        self.data, self.at = bytes(data), at

    def take(self, count: int) -> int:
        word = int.from_bytes(self.data[self.at // 8 : self.at // 8 + 4], "little") >> self.at % 8
        self.at += count
        return word & (1 << count) - 1

    def settle(self, start: int, valid: bool) -> int:
        """What was read from `start` on counts only if all of it was there."""
        if self.at <= 8 * len(self.data):
            return OK if valid else BAD
        self.at = start
        return NEEDS_MORE


class Writer:
    """Raises ValueError past its size."""

    def __init__(self, size: int, at: int = 0) -> None:
        self.data, self.at = bytearray(size), at

    def put(self, bits: int, count: int) -> None:
        if self.at + count > 8 * len(self.data):
            raise ValueError("the description does not fit")
        for bit in range(count):
            self.data[self.at // 8] |= (bits >> bit & 1) << self.at % 8
            self.at += 1


class Code:
    """Raises ValueError if there are more codes than their lengths allow. Fewer will do."""

    def __init__(self, lengths: Bytes) -> None:
        self._codes: dict[int, tuple[int, int]] = {}
        value = before = 0
        for length, symbol in sorted((it, symbol) for symbol, it in enumerate(lengths) if it):
            value <<= length - before
            if length > 15 or value >> length:
                raise ValueError("no such place")
            self._codes[symbol], value, before = (value, length), value + 1, length
        self._symbols = {code: symbol for symbol, code in self._codes.items()}

    def read(self, reader: Reader) -> int:
        value = 0
        for length in range(1, 16):
            value = 2 * value + reader.take(1)
            if (value, length) in self._symbols:
                return self._symbols[value, length]
        return _NO_SYMBOL

    def write(self, out: Writer, symbol: int) -> None:
        if symbol not in self._codes:
            raise ValueError("the description does not fit")
        value, length = self._codes[symbol]
        out.put(int(f"{value:0{length}b}"[::-1], 2), length)


@dataclass
class Block:
    kind: int
    final: bool
    left: int
    lengths: bytes
    literals: Code = field(init=False)
    distances: Code = field(init=False)

    def __post_init__(self) -> None:
        self.use(self.lengths)

    def use(self, lengths: bytes) -> None:
        self.literals, self.distances = Code(lengths[:LITERAL_CODES]), Code(lengths[LITERAL_CODES:])
        self.lengths = lengths

    def place(self, data: Bytes, bit: int) -> Place:
        """The whole tokens end at `bit` in `data`."""
        return (
            *(self.kind, self.kind != BETWEEN_BLOCKS and self.final),
            *(self.left if self.kind == STORED else 0, self.lengths if self.kind == CODED else b""),
            *(bytes(data[bit // 8 :]), bit % 8),
        )


def block_at(place: Place) -> Block:
    kind, final, left, lengths, pending, skip = place
    in_range = 0 <= kind <= CODED and 0 <= left <= 0xFFFF and 0 <= skip <= 7
    if not in_range or len(pending) > MAX_PENDING or (skip and (not pending or kind == STORED)):
        raise ValueError("no such place")
    if len(lengths) != (ALL_CODES if kind == CODED else 0):
        raise ValueError("no such place")
    return Block(kind, final, left, lengths)


def _ranges(first: int, step: int, count: int) -> list[tuple[int, int]]:
    """Each symbol's least value, and its extra bits."""
    ranges = []
    for symbol in range(count):
        ranges.append((first, extra := max(symbol // step - 1, 0)))
        first += 1 << extra
    return ranges


LENGTHS, DISTANCES = [*_ranges(3, 4, 28), (MAX_MATCH, 0)], _ranges(1, 2, 30)


def symbol_for(value: int, ranges: list[tuple[int, int]]) -> int:
    return max(symbol for symbol, (least, _) in enumerate(ranges) if least <= value)


def read_header(reader: Reader, block: Block) -> int:
    start, final, kind, valid = reader.at, reader.take(1), reader.take(2), True
    if kind == 0:
        reader.at += -reader.at % 8
        block.left = reader.take(16)
        valid = block.left ^ reader.take(16) == 0xFFFF
    else:
        try:
            valid = kind != 3
            block.use(_read_lengths(reader) if kind == 2 else FIXED_LENGTHS)
        except ValueError:
            valid = False
    if (status := reader.settle(start, valid)) == OK:
        block.kind, block.final = CODED if kind else STORED, bool(final)
    return status


def _read_lengths(reader: Reader) -> bytes:
    literals, distances, given = 257 + reader.take(5), 1 + reader.take(5), 4 + reader.take(4)
    small, lengths = bytearray(19), bytearray()
    for symbol in LENGTHS_ORDER[:given]:
        small[symbol] = reader.take(3)
    code = Code(small)
    while len(lengths) < literals + distances:
        if (symbol := code.read(reader)) > 18 or (symbol == 16 and not lengths):
            raise ValueError
        least, extra = REPEATS.get(symbol, (1, 0))
        length = symbol if symbol < 16 else lengths[-1] if symbol == 16 else 0
        lengths += bytes([length]) * (least + reader.take(extra))
    if len(lengths) > literals + distances:
        raise ValueError
    padded = lengths[:literals].ljust(LITERAL_CODES, b"\0") + lengths[literals:]
    return bytes(padded.ljust(ALL_CODES, b"\0"))


def read_token(reader: Reader, block: Block) -> tuple[int, Token, int]:
    """A status, the token, and its symbol in the first code."""
    start, symbol = reader.at, block.literals.read(reader)
    token, valid = (int(symbol < END_OF_BLOCK), symbol), symbol <= 285
    if valid and symbol > END_OF_BLOCK:
        least, extra = LENGTHS[symbol - 257]
        length = least + reader.take(extra)
        if valid := (far := block.distances.read(reader)) < len(DISTANCES):
            least, extra = DISTANCES[far]
            token = length, least + reader.take(extra)
    return reader.settle(start, valid), token, symbol


def write_token(out: Writer, block: Block, token: Token) -> None:
    if token[0] <= 1:
        block.literals.write(out, token[1])
        return
    codes = (block.literals, 257, LENGTHS), (block.distances, 0, DISTANCES)
    for value, (code, first, ranges) in zip(token, codes, strict=True):
        code.write(out, first + (symbol := symbol_for(value, ranges)))
        out.put(value - ranges[symbol][0], ranges[symbol][1])
