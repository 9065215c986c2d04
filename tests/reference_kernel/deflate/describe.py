"""Says what deflate data holds beyond its plain bytes: its blocks, and the model's mistakes."""

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import NEEDS_MORE, OK
from sendonce.protocol.wire.limits import MAX_DESCRIPTION
from sendonce.protocol.wire.unpacking import Model, Place

from . import codes
from .codes import BETWEEN_BLOCKS, STORED, Block, Reader, Token, Writer
from .inflate import check_sizes
from .matcher import Matcher, check_model, new_matcher
from .usual_header import MOST_COUNTED, write_usual_header

NO_BLOCK, CONTINUED, GIVEN_HEADER, FIXED_HEADER, USUAL_HEADER = range(5)
FORM, IS_FINAL, ENDS, TAKES_THE_REST = 7, 8, 16, 32
_LONGEST_HEADER = 640


def describe(
    model: Model, place: Place, window: Bytes, data: Bytes, plain: Bytes, /
) -> bytes | None:
    """None if the data is not what `plain` came from, is unusual, or needs too long a description.

    `data` is all that `inflate` took, and was not FULL.
    """
    check_model(model)
    block, reader = codes.block_at(place), Reader(place[4] + data, place[5])
    check_sizes(window, len(data), len(plain))
    matcher = new_matcher(model, bytes(window) + plain, len(window))
    try:
        out = _number(len(plain)) + _blocks(reader, block, matcher, len(window), len(plain))
    except ValueError:
        return None
    if tail := bytearray(reader.data[reader.at // 8 :]):
        tail[0] &= 0xFF << reader.at % 8
    out += bytes([NO_BLOCK]) + _number(len(tail)) + tail
    return out if len(out) <= min(4 * len(reader.data) + 64, MAX_DESCRIPTION) else None


def _number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _number(value >> 7)


def _blocks(reader: Reader, block: Block, matcher: Matcher, at: int, rest: int) -> bytes:
    out = bytearray()
    while True:
        start = reader.at
        status = codes.read_header(reader, block) if block.kind == BETWEEN_BLOCKS else OK
        if status == NEEDS_MORE:
            break
        if status != OK:
            raise ValueError
        bits = reader.at - start
        header = Reader(reader.data, start)
        given = bytes(header.take(min(bits - it, 8)) for it in range(0, bits, 8))
        tokens, size, ends = _contents(reader, block)
        if size > rest:
            raise ValueError
        form = _form(given, bits, block, tokens, ends)
        out.append(form | block.final * IS_FINAL | ends * ENDS | (size == rest) * TAKES_THE_REST)
        out += b"" if size == rest else _number(size)
        out += _number(bits) + given if form == GIVEN_HEADER else b""
        out += b"" if block.kind == STORED else _mistakes(tokens, matcher, at, at + size)
        if block.kind == STORED and not size:
            matcher.flush()
        at, rest = at + size, rest - size
        if not ends or block.final:
            break
        block.kind = BETWEEN_BLOCKS
    if rest:
        raise ValueError
    return bytes(out)


def _contents(reader: Reader, block: Block) -> tuple[list[Token], int, bool]:
    """The block's whole tokens, its plain size, and whether it ends."""
    if block.kind == STORED:
        size = min(block.left, len(reader.data) - reader.at // 8)
        reader.at += 8 * size
        return [], size, size == block.left
    tokens: list[Token] = []
    while True:
        status, token, symbol = codes.read_token(reader, block)
        if status == NEEDS_MORE or (status == OK and not token[0]):
            return tokens, sum(length for length, _ in tokens), status == OK
        # The longest match has a second spelling, which no known compressor uses.
        if status != OK or (token[0] == codes.MAX_MATCH and symbol != 285):
            raise ValueError
        tokens.append(token)


def _form(header: bytes, bits: int, block: Block, tokens: list[Token], ends: bool) -> int:
    if not bits:
        return CONTINUED
    if block.kind != STORED and bits == 3:
        return FIXED_HEADER
    if block.kind == STORED or not ends or len(tokens) > MOST_COUNTED:
        return GIVEN_HEADER
    try:
        write_usual_header(tokens, block.final, usual := Writer(_LONGEST_HEADER))
    except ValueError:
        return GIVEN_HEADER
    return USUAL_HEADER if usual.at == bits and usual.data.startswith(header) else GIVEN_HEADER


def _mistakes(tokens: list[Token], matcher: Matcher, at: int, end: int) -> bytes:
    out, right = bytearray(), 0
    for length, distance in tokens:
        guess = matcher.predict(at, end)
        matcher.accept(at, (length, distance))
        at, right = at + length, right + 1
        if guess[0] != length or (length > 1 and guess[1] != distance):
            out += _number(right)
            out += (
                _number(length - 2) + (distance - 1).to_bytes(2, "little") if length > 1 else b"\0"
            )
            right = 0
    return bytes(out) + b"\0"
