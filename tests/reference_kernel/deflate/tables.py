"""Guesses the tokens of klauspost/compress at its default level, as in pgzip and skopeo.

It has no hash chains. One table holds the last place of four bytes, and another the last two of
seven. A match may turn out to start before the place where it was found, so this looks ahead.
"""

from sendonce.protocol.wire.limits import WINDOW

from .codes import MAX_MATCH, Token

MARGIN = 11
"""Nothing is looked up this near to the end of a block."""
WORTH_A_SECOND_LOOK = 30
RESTART_STEPS = 65536


class TableMatcher:
    def __init__(self, plain: bytes, steps: int, dictionary: int) -> None:
        self._plain, self._steps_left, self._dictionary = plain + bytes(8), steps, dictionary
        self._shorts: dict[int, int] = {}
        self._longs: dict[int, list[int]] = {}
        self._restart_with = WINDOW
        """How many bytes to fill the tables from before the next guess, or 0."""
        self._planned_for: int | None = None
        """Where the next token starts, as long as the plan holds."""
        self._start = self._length = self._distance = 0
        """The plan: literals until a match, which may take several tokens."""
        self._looked_at = self._next_look = 0

    def flush(self) -> None:
        """After an empty stored block, pgzip starts again from a dictionary."""
        if self._dictionary and self._steps_left >= RESTART_STEPS:
            self._steps_left -= RESTART_STEPS
            self._restart_with = self._dictionary

    def predict(self, at: int, end: int) -> Token:
        if self._restart_with:
            self._restart(at)
        if self._planned_for != at or self._start + self._length > end:
            self._plan(at, end)
        return self._planned(at)

    def accept(self, at: int, token: Token) -> None:
        self._planned_for = at + token[0]
        guess = self._planned(at)
        if guess[0] != token[0] or (token[0] > 1 and guess[1] != token[1]):
            self._start, self._length, self._looked_at = at, token[0], at
        if at + token[0] == self._start + self._length:
            self._planned_for = None
            self._pass_match()

    def _planned(self, at: int) -> Token:
        if at < self._start:
            return 1, self._plain[at]
        left = self._start + self._length - at
        # The last token must be long enough to be a match.
        most = MAX_MATCH if left > MAX_MATCH + 3 else MAX_MATCH - 3
        return left if left <= MAX_MATCH else most, self._distance

    def _restart(self, end: int) -> None:
        at = self._next_look = max(end - self._restart_with, 0)
        self._shorts, self._longs, self._restart_with, self._planned_for = {}, {}, 0, None
        while at < end:
            self._find(at, end)
            self._pass_match()
            at = self._start + self._length
        self._next_look = end

    def _plan(self, at: int, end: int) -> None:
        self._start, self._length, self._planned_for = end, 0, at
        if self._steps_left:
            self._find(at, end)
            self._steps_left = max(self._steps_left - (self._start + self._length - at), 0)

    def _find(self, first: int, end: int) -> None:
        at, distance = max(first, self._next_look), 0
        self._start, self._length, self._next_look = end, 0, 0
        while not distance:
            # The longer it finds nothing, the more it skips.
            after = self._looked_at = at + 1 + (at - first) // 64
            if after + MARGIN > end:
                return
            at, distance = self._look(at, after, end)
        length = self._in_common(at, distance, end - at)
        if length < WORTH_A_SECOND_LOOK and at + length + MARGIN < end:
            # What follows the match may have come before, behind nearly the same bytes.
            for there in self._longs_at(at + length)[:1]:
                if 0 < (other := at + length - there) < min(WINDOW, at + 3):
                    longer = self._in_common(at + 2, other, end - at - 2)
                    if longer > length:
                        at, distance, length = at + 2, other, longer
        while at > max(first, distance) and self._plain[at - 1] == self._plain[at - 1 - distance]:
            at, length = at - 1, length + 1
        self._start, self._length, self._distance = at, length, distance

    def _look(self, at: int, after: int, end: int) -> tuple[int, int]:
        """Where a match starts and its distance, or else `after` and 0."""
        short = self._shorts.get(self._short_hash(at), at)
        longs = [self._try(at, there, end) for there in self._longs_at(at)]
        self._insert(at)
        best = max(longs, key=lambda it: it[0], default=(0, 0))
        later: list[int] = []
        if not best[0]:
            if not (best := self._try(at, short, end))[0]:
                return after, 0
            later = self._longs_at(after)
        self._insert(after)
        for there in later:
            if (other := self._try(after, there, end))[0] > best[0]:
                return after, other[1]
        return at, best[1]

    def _pass_match(self) -> None:
        """Only some of the places inside a match go into the tables."""
        if self._length < 3:
            return
        end = self._next_look = max(self._start + self._length, self._looked_at + 1)
        first = end - self._length + 1
        self._insert(first)
        self._insert_long(first + 1)
        self._shorts[self._short_hash(first + 2)] = first + 2
        for at in range(first + 4, end - 1, 3):
            self._insert_long(at)
            self._shorts[self._short_hash(at + 1)] = at + 1
        self._insert(end - 1)

    def _try(self, at: int, there: int, end: int) -> Token:
        if 0 < at - there < WINDOW:
            length = self._in_common(at, at - there, min(end - at, MAX_MATCH))
            if length >= 4:
                return length, at - there
        return 0, 0

    def _in_common(self, at: int, distance: int, most: int) -> int:
        plain = self._plain
        return next((it for it in range(most) if plain[at + it] != plain[at + it - distance]), most)

    def _insert(self, at: int) -> None:
        self._shorts[self._short_hash(at)] = at
        self._insert_long(at)

    def _insert_long(self, at: int) -> None:
        self._longs[self._long_hash(at)] = [at, *self._longs_at(at)[:1]]

    def _longs_at(self, at: int) -> list[int]:
        return self._longs.get(self._long_hash(at), [])

    def _short_hash(self, at: int) -> int:
        return int.from_bytes(self._plain[at : at + 4], "little") * 2654435761 % 2**32 >> 17

    def _long_hash(self, at: int) -> int:
        word = int.from_bytes(self._plain[at : at + 7], "little") << 8
        return word * 58295818150454627 % 2**64 >> 49
