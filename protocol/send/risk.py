"""Keeps deflate data from costing much more than its size, whatever the peer has lost.

A frame that names blocks is a bet that the peer still has them. If it has not, segments cross again
whole, and some of the first body was sent for nothing: the literals of its deltas, or most of an
inflated form. That is the frame's *stake*. So is a resume point, which pays only in later frames.

Each stream has a margin to bet with: a small share of its bytes, and all that it has saved so far.
One whose bets fail runs out of margin, and sends bytes as they are until it has earned more.
"""

from dataclasses import dataclass

from ..wire.frame import literal_step
from ..wire.limits import KIB
from .outgoing import HeldFrame

SHARE = 16
TRUST = 32 * KIB
"""For small files' sake, a session lends its streams this much, unless the last bet failed."""


@dataclass(slots=True)
class Trust:
    """One session's."""

    last_bet_paid: bool = True
    lent: int = 0


class RiskLedger:
    __slots__ = ("_balance", "_borrowed", "_trust", "written")

    def __init__(self, trust: Trust) -> None:
        self.written = 0
        self._trust = trust
        self._balance = 0
        """What acknowledged frames have saved, less what the others have at stake."""
        self._borrowed = 0

    @property
    def available(self) -> int:
        trust = (TRUST - self._trust.lent + self._borrowed) * self._trust.last_bet_paid
        return self._margin + trust

    def bet(self, frame: HeldFrame, stake: int) -> None:
        frame.stake += stake
        self._balance -= stake
        self._borrow(-self._margin)

    def bet_on_deltas(self, frame: HeldFrame) -> None:
        """If it cannot afford them, those that save least become literals."""
        draft, saved = frame.draft, frame.saved
        if saved is None or not saved.delta:
            return
        literals = draft.literals_by_step()
        deltas = [place for place, step in enumerate(draft.steps) if isinstance(step, tuple)]
        stake = sum(len(literals[place]) for place in deltas)
        for place in sorted(deltas, key=lambda it: -len(literals[it]) / len(frame.pieces[it])):
            own, piece = len(literals[place]), frame.pieces[place]
            if stake <= self.available or own <= len(piece) // SHARE:
                break
            draft.steps[place], literals[place] = literal_step(len(piece)), piece
            draft.literals, draft.literal_size = literals, draft.literal_size + len(piece) - own
            saved.delta -= len(piece) - own
            stake -= own
        self.bet(frame, stake)

    def settle(self, frame: HeldFrame) -> None:
        """Once it is acknowledged."""
        saved = frame.plain_size - frame.size - frame.repair_size
        self._balance += frame.stake + saved
        if frame.stake:
            self._trust.last_bet_paid = saved > 0 or not frame.repair_size
            self._borrow(-self._margin)

    def close(self) -> None:
        self._borrow(0)

    @property
    def _margin(self) -> int:
        return self.written // SHARE + self._balance

    def _borrow(self, wanted: int) -> None:
        others = self._trust.lent - self._borrowed
        self._borrowed = max(min(wanted, TRUST - others), 0)
        self._trust.lent = others + self._borrowed
