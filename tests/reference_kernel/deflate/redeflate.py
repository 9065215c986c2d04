"""Makes deflate data again from its plain bytes and its description, which may be any bytes."""

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import OK
from sendonce.protocol.wire.limits import WINDOW
from sendonce.protocol.wire.unpacking import Model, Place

from . import codes
from . import describe as forms
from .codes import BETWEEN_BLOCKS, CODED, END_OF_BLOCK, Block, Reader, Token, Writer
from .inflate import check_sizes
from .matcher import check_model, new_matcher
from .usual_header import MOST_COUNTED, write_usual_header


def redeflate(
    model: Model, place: Place, window: Bytes, plain: Bytes, description: Bytes, size: int, /
) -> tuple[bytes, Place | None, int, int]:
    """`size` bytes, the place afterwards, and how much it took of `plain` and of `description`.

    Raises ValueError if they do not fit together.
    """
    check_model(model)
    block, pending, reader = codes.block_at(place), place[4], Reader(description)
    check_sizes(window, size, covered := _take_number(reader))
    _require(covered <= len(plain))
    out, ended, is_open = Writer(len(pending) + size, place[5]), False, False
    run = _Run(model, bytes(window) + plain[:covered], len(window), reader, out)
    while (flags := reader.take(8)) != forms.NO_BLOCK:
        _require(not (ended or is_open))
        run.put_block(flags, block)
        if not (is_open := not flags & forms.ENDS):
            block.kind, ended = BETWEEN_BLOCKS, block.final
    tail = range(out.at // 8, out.at // 8 + _take_number(reader))
    _require(tail.stop == len(out.data) and len(tail) <= codes.MAX_PENDING)
    for at in tail:
        out.data[at] |= reader.take(8)
    _require(run.at == len(window) + covered and reader.at <= 8 * len(reader.data))
    after = None if ended else block.place(out.data, out.at)
    return bytes(out.data[len(pending) :]), after, covered, reader.at // 8


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("the description does not fit")


def _take_number(reader: Reader) -> int:
    """LEB128, of four bytes at most."""
    number = 0
    for shift in range(0, 28, 7):
        number |= ((byte := reader.take(8)) & 0x7F) << shift
        if byte < 0x80:
            break
    return number


class _Run:
    def __init__(self, model: Model, plain: bytes, at: int, reader: Reader, out: Writer) -> None:
        self.at = at
        self._plain, self._reader, self._out = plain, reader, out
        self._matcher = new_matcher(model, plain, at)

    def put_block(self, flags: int, block: Block) -> None:
        out, form, rest = self._out, flags & forms.FORM, len(self._plain) - self.at
        size = rest if flags & forms.TAKES_THE_REST else _take_number(self._reader)
        _require(size <= rest and (form == forms.CONTINUED) != (block.kind == BETWEEN_BLOCKS))
        start, tokens, final = out.at, None, bool(flags & forms.IS_FINAL)
        if form == forms.USUAL_HEADER:
            _require(len(tokens := self._take_tokens(self.at + size)) <= MOST_COUNTED)
            write_usual_header(tokens, final, out)
        elif form == forms.FIXED_HEADER:
            out.put(2 | final, 3)
        elif form == forms.GIVEN_HEADER:
            for left in range(_take_number(self._reader), 0, -8):
                out.put(self._reader.take(8), min(left, 8))
        if form != forms.CONTINUED:
            written = Reader(out.data[: -(-out.at // 8)], start)
            _require(codes.read_header(written, block) == OK and written.at == out.at)
        if block.kind == CODED:
            tokens = self._take_tokens(self.at + size) if tokens is None else tokens
            for token in tokens + [(0, END_OF_BLOCK)] * bool(flags & forms.ENDS):
                codes.write_token(out, block, token)
        else:
            _require(size <= block.left)
            if not size:
                self._matcher.flush()
            for byte in self._plain[self.at : self.at + size]:
                out.put(byte, 8)
            block.left, self.at = block.left - size, self.at + size

    def _take_tokens(self, end: int) -> list[Token]:
        reader, tokens = self._reader, []
        until_wrong = _take_number(reader)
        while self.at < end:
            token = self._matcher.predict(self.at, end)
            if until_wrong == 1:
                length = _take_number(reader)
                token = (length + 2, reader.take(16) + 1) if length else (1, self._plain[self.at])
                until_wrong = _take_number(reader)
            elif until_wrong:
                until_wrong -= 1
            _require(token[0] <= min(codes.MAX_MATCH, end - self.at) and token[1] <= WINDOW)
            self._matcher.accept(self.at, token)
            self.at += token[0]
            tokens.append(token)
        _require(not until_wrong)
        return tokens
