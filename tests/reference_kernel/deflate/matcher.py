"""Guesses each token that a compressor chose, by searching hash chains as that compressor does."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sendonce.protocol.codec.kernel.values import (
    CHROMIUM,
    GO,
    KLAUSPOST,
    LIBDEFLATE,
    NO_MATCHES,
    ZLIB,
)
from sendonce.protocol.wire.limits import WINDOW
from sendonce.protocol.wire.unpacking import Model

from .codes import MAX_MATCH, Token
from .tables import TableMatcher

# A run's searches look at this many places in all, so that no data can make them take long.
STEPS_PER_BYTE, FREE_STEPS = 128, 4096

_LEAST = (0, 0, 0, 0, 0, 3, 0, 1)
_MOST = (KLAUSPOST, 4096, 258, 258, 258, 258, WINDOW, 258)


def _spread(word: int, bits: int) -> int:
    return word * 0x1E35A7BD % 2**32 >> 32 - bits


class _Family(NamedTuple):
    hash: Callable[[bytes], int]
    """Of the four bytes at a place."""
    furthest: int
    shortest: int


_FAMILIES = {
    ZLIB: _Family(lambda it: (it[0] << 10 ^ it[1] << 5 ^ it[2]) & 0x7FFF, 32506, 3),
    GO: _Family(lambda it: _spread(int.from_bytes(it), 17), 32768, 4),
    CHROMIUM: _Family(
        lambda it: (int.from_bytes(it, "little") + 1) * 66521 >> 16 & 0x7FFF, 32506, 3
    ),
    LIBDEFLATE: _Family(lambda it: _spread(int.from_bytes(it, "little"), 16), 32767, 3),
}


def check_model(model: Model) -> None:
    if not all(least <= it <= most for least, it, most in zip(_LEAST, model, _MOST, strict=True)):
        raise ValueError("no such model")


class ChainMatcher:
    def __init__(self, model: Model, plain: bytes, steps: int) -> None:
        self._kind, self._chain, self._lazy, self._good = model[:4]
        self._nice, self._least, self._near, self._insert = model[4:]
        self._family = _FAMILIES[self._kind or ZLIB]
        self._plain = plain + bytes(4)
        self._chains: defaultdict[int, list[int]] = defaultdict(list)
        self._short_heads: dict[int, int] = {}
        # zlib takes position 0 to mean that there is none.
        self._inserted = int(self._kind in (ZLIB, CHROMIUM))
        self._steps_left = steps
        self._deferred: dict[int, Token] = {}
        """The better match, one byte on, for which a literal was predicted."""

    def predict(self, at: int, end: int) -> Token:
        """`end` is that of the block."""
        literal, ties = (1, self._plain[at]), self._kind == LIBDEFLATE
        if self._kind == NO_MATCHES:
            return literal
        if (now := self._deferred.get(at)) is None:
            now = self._search(at, end, self._least - 1, self._chain)
            if now is None or (now[0] == self._family.shortest and now[1] > self._near):
                return literal
        if now[0] >= self._lazy:
            return now
        chain = self._chain if now[0] < self._good else self._chain // (2 if ties else 4)
        if (then := self._search(at + 1, end, now[0] - ties, chain)) is None:
            return now
        if ties and 4 * (then[0] - now[0]) + now[1].bit_length() - then[1].bit_length() <= 2:
            return now
        self._deferred = {at + 1: then}
        return literal

    def accept(self, at: int, token: Token) -> None:
        """The real token. A fast compressor leaves the inside of a long match out of its chains."""
        if token[0] > self._insert and self._kind != NO_MATCHES:
            self._insert_until(at + 1)
            self._inserted = at + token[0]

    def flush(self) -> None:
        """At an empty stored block. These compressors keep their chains."""

    def _insert_until(self, end: int) -> None:
        for at in range(self._inserted, end):
            self._chains[self._family.hash(self._plain[at : at + 4])].append(at)
            self._short_heads[self._short_hash(at)] = at
        self._inserted = max(self._inserted, end)

    def _short_hash(self, at: int) -> int:
        return _spread(int.from_bytes(self._plain[at : at + 3], "little"), 15)

    def _search(self, at: int, end: int, length: int, chain: int) -> Token | None:
        """The nearest of the longest matches that beat `length`."""
        self._insert_until(at)
        most, best, oldest = min(end - at, MAX_MATCH), None, at - self._family.furthest
        if length >= most:
            return None
        if self._kind == LIBDEFLATE and length < 3:
            there = self._short_heads.get(self._short_hash(at), oldest - 1)
            if there >= oldest and self._in_common(there, at, 3) == 3:
                best = length, _ = 3, at - there
        places = self._chains[self._family.hash(self._plain[at : at + 4])]
        for there in places[: -min(chain, self._steps_left) - 1 : -1]:
            if there < oldest:
                break
            self._steps_left -= 1
            if (common := self._in_common(there, at, most)) > length:
                best = length, _ = common, at - there
                if length >= min(self._nice, most):
                    break
        return best

    def _in_common(self, one: int, other: int, most: int) -> int:
        plain = self._plain
        return next((it for it in range(most) if plain[one + it] != plain[other + it]), most)


Matcher = ChainMatcher | TableMatcher


def new_matcher(model: Model, plain: bytes, history: int) -> Matcher:
    """The first `history` bytes come before the first token."""
    steps = STEPS_PER_BYTE * (len(plain) - history) + FREE_STEPS
    if model[0] == KLAUSPOST:
        return TableMatcher(plain, steps, dictionary=model[6])
    return ChainMatcher(model, plain, steps)
