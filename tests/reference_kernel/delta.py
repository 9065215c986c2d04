"""Describes bytes as copies from other blocks plus literals, and rebuilds them from that."""

import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import pack_op
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_SOURCES

from .scan import MASK, MIX

# Matching. These are tuning: any delta that patches to the target is valid.

SEED = 16
"""Bytes hashed at each place in the index."""
STRIDE = 32
"""Between places in a source's index."""
REACH = 32
"""How far to look along the current alignment before searching."""
MIN_FOUND = 48
"""zstd does better than a shorter copy from somewhere new."""
CONVINCING = 64
"""An aligned copy this long is taken without a search."""
MAX_STEP = 31
MIN_COPY = 8
COARSE = 16
"""For a repetitive target, such as a table of noughts and ones, the index's seeds and stride and
the least copy from it are this many times larger. A short seed occurs all over such data, so the
index would lose the right place and give only chance copies, which are slow to find and save
nothing. Past REACH, an aligned copy must be as long as a seed, since shorter ones are chance too.
"""
SAMPLES, SAMPLE_BITS = 1024, 13
"""About so many seeds, hashed to so many bits, show whether a target is repetitive."""
MOST_SYMBOLS, UNIQUE_ONE_IN = 16, 4
"""It is if they start with no more than MOST_SYMBOLS different bytes, and fewer than one in
UNIQUE_ONE_IN is unique. JSON has few unique seeds too, but those few find its records."""


class _Copy(NamedTuple):
    at: int = 0
    size: int = 0
    source: int = 0
    offset: int = 0


def _hash_of(seed: bytes, bits: int) -> int:
    mixed = 0
    for (word,) in struct.iter_unpack("<Q", seed):
        mixed = (mixed + word) * MIX & MASK
    return mixed >> (64 - bits)


def _is_repetitive(data: bytes) -> bool:
    places = range(0, len(data) - SEED + 1, len(data) // SAMPLES | 1)
    # A run of one seed, as in padding, counts once.
    runs = groupby(places, lambda at: _hash_of(data[at : at + SEED], SAMPLE_BITS))
    samples = [(hashed, data[next(run)]) for hashed, run in runs]
    unique = list(Counter(hashed for hashed, _ in samples).values()).count(1)
    symbols = {symbol for _, symbol in samples}
    return len(symbols) <= MOST_SYMBOLS and unique < len(samples) // UNIQUE_ONE_IN


class _Matcher:
    def __init__(self, target: bytes, sources: tuple[bytes, ...], offset: int) -> None:
        self.target, self.sources = target, sources
        # The target is accounted for up to `done`, which lines up with this place in the sources.
        self.done, self.source, self.offset = 0, 0, offset
        self.bits = 8
        while STRIDE << self.bits < 2 * sum(map(len, sources)):
            self.bits += 1
        scale = COARSE if _is_repetitive(target) else 1
        self.seed, self.least_found = SEED * scale, MIN_FOUND * scale
        self.least_aligned = 1 if scale == 1 else self.seed
        self.index = {
            self.slot(data, place): (source, place)
            for source, data in reversed(list(enumerate(sources)))
            for place in range(0, len(data) - self.seed + 1, STRIDE * scale)
        }

    def slot(self, data: bytes, at: int) -> int:
        return _hash_of(data[at : at + self.seed], self.bits)

    def grow(self, at: int, source: int, offset: int) -> _Copy:
        """The longest copy that lines `at` up with this place. Empty unless 8 bytes there agree."""
        ours, theirs = self.target, self.sources[source]
        limit = min(len(ours) - at, len(theirs) - offset)
        if limit < 8 or ours[at : at + 8] != theirs[offset : offset + 8]:
            return _Copy()
        back, ahead = 0, 8
        while (
            back < min(at - self.done, offset) and ours[at - back - 1] == theirs[offset - back - 1]
        ):
            back += 1
        while ahead < limit and ours[at + ahead] == theirs[offset + ahead]:
            ahead += 1
        return _Copy(at - back, back + ahead, source, offset - back)

    def aligned(self, at: int) -> _Copy:
        """The copy at `at` if nothing has shifted since the last one."""
        offset = self.offset + at - self.done
        for source in range(self.source, len(self.sources)):
            if offset < len(self.sources[source]):
                return self.grow(at, source, offset)
            offset -= len(self.sources[source])
        return _Copy()

    def found(self, at: int) -> _Copy:
        if at + self.seed > len(self.target):
            return _Copy()
        place = self.index.get(self.slot(self.target, at))
        return self.grow(at, *place) if place else _Copy()

    def next_copy(self) -> _Copy:
        size = len(self.target)
        for at in range(self.done, min(self.done + REACH, size)):
            same = self.aligned(at)
            if same.size >= CONVINCING or (same.size and same.at + same.size == size):
                return same
        at, misses = self.done, 0
        while at < size:
            best = self.aligned(at)
            if best.size >= self.least_aligned or (best := self.found(at)).size >= self.least_found:
                for later in range(at + 1, at + STRIDE):
                    if best.size < 4 * CONVINCING:
                        other = self.found(later)
                        best = other if other.size >= best.size + MIN_FOUND else best
                return best
            # Steps lengthen through new data. They stay odd, so as to meet every phase of STRIDE.
            at += min(misses >> 7 | 1, MAX_STEP)
            misses += 1
        return _Copy()


def match(
    target: Bytes, sources: tuple[bytes, ...], offset: int, /
) -> tuple[bytes, bytes, bytes, int, int]:
    """Describe `target`, which probably lines up with `offset` in the sources laid end to end.

    Returns the ops, the literals, the numbers of the sources that the ops copy from, and the source
    and offset with which the end of the target lines up.
    """
    _check(sources)
    if len(target) > MAX_BLOCK or not 0 <= offset <= MAX_SOURCES * MAX_BLOCK:
        raise ValueError("the target or offset is too large")
    m = _Matcher(bytes(target), sources, offset)
    copies, used = [], bytearray()
    while (copy := m.next_copy()).size:
        if copy.source not in used:
            used.append(copy.source)
        start = sum(len(sources[it]) for it in used[: used.index(copy.source)]) + copy.offset
        copies.append((copy.at, copy.size, start))
        m.done, m.source, m.offset = copy.at + copy.size, copy.source, copy.offset + copy.size
    return *_described(m.target, copies), bytes(used), m.source, m.offset + len(target) - m.done


def _described(target: bytes, copies: list[tuple[int, int, int]]) -> tuple[bytes, bytes]:
    """Ops and literals. Each copy is a place in the target, a size, and a place in the sources."""
    ops, literals, done, position = [[0, 0, 0]], bytearray(), 0, 0
    for at, size, start in copies:
        literals += target[done:at]
        jump = start - position - (at - done)
        if at > done or jump:
            ops.append([at - done, 0, jump])
        ops[-1][1] += size
        done, position = at + size, start + size
    ops.append([len(target) - done, 0, 0])
    packed = b"".join(pack_op(*op) for op in ops if op[0] or op[1])
    return packed, bytes(literals + target[done:])


# Deltas. An op is three numbers: take so many literals, then copy so many bytes, from a place that
# is this far from where the copy would start if the literals had replaced as many source bytes.


def _ops(packed: Bytes) -> Iterator[tuple[int, int, int]]:
    numbers, number, shift = list[int](), 0, 0
    for byte in bytes(packed):
        if shift >= 28:
            break
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(number)
            number = shift = 0
    for at in range(0, len(numbers) - 2, 3):
        literals, size, jump = numbers[at : at + 3]
        if not literals and not size:
            raise ValueError("malformed delta")
        yield literals, size, -(jump >> 1) - 1 if jump & 1 else jump >> 1
    if shift or len(numbers) % 3:
        raise ValueError("malformed delta")


def measure(ops: Bytes, /) -> tuple[int, int]:
    """How many bytes the ops describe, and how many of those are literals."""
    literals = sum(op[0] for op in _ops(ops))
    size = literals + sum(op[1] for op in _ops(ops))
    if size > MAX_BLOCK:
        raise ValueError("malformed delta")
    return size, literals


def patch(ops: Bytes, literals: Bytes, sources: tuple[bytes, ...], /) -> bytes:
    _check(sources)
    fits = measure(ops)[1] == len(literals)
    old, new, taken, position = b"".join(sources), bytearray(), 0, 0
    for count, size, jump in _ops(ops):
        new += literals[taken : taken + count]
        taken += count
        position += count + jump
        fits = fits and 0 <= position < 1 << 31 and (not size or position + size <= len(old))
        new += old[position : position + size]
        position += size
    if not fits:
        raise ValueError("the delta does not fit its sources")
    return bytes(new)


def rebase(target: Bytes, ops: Bytes, source_ops: Bytes, /) -> tuple[bytes, bytes]:
    """`ops` make `target` from one source, which `source_ops` make from a base.

    What the target copies from the source, and the source from the base, the result copies from
    the base. All the rest becomes literals. Ops count only as far as they make sense.
    """
    if max(len(target), len(source_ops)) > MAX_BLOCK:
        raise ValueError("the target or the ops are larger than a block")
    copies = []
    for at, size, _, offset in _copies(ops):
        if at + size > len(target):
            break
        for kept in _copies(source_ops):
            start, end = max(kept.at, offset), min(kept.at + kept.size, offset + size)
            if end - start >= MIN_COPY:
                copies.append((at + start - offset, end - start, kept.offset + start - kept.at))
    return _described(bytes(target), copies)


def _copies(ops: Bytes) -> Iterator[_Copy]:
    at = offset = 0
    with suppress(ValueError):
        for literals, size, jump in _ops(ops):
            at, offset = at + literals, offset + literals + jump
            if not 0 <= offset <= MAX_BLOCK - size:
                return
            yield _Copy(at, size, 0, offset)
            at, offset = at + size, offset + size


def _check(sources: tuple[bytes, ...]) -> None:
    if len(sources) > MAX_SOURCES or any(len(source) > MAX_BLOCK for source in sources):
        raise ValueError("too many sources, or one larger than a block")
