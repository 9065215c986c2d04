"""Keeps a stream's inflated forms from costing more than the stream would without them.

A frame that goes as plain bytes is a bet that the peer still has the blocks which it names. If the
peer has lost them, the frame's body was sent for nothing. So each stream has a margin to bet with:
a small share of its bytes, and all that it has saved so far. A stream whose bets fail runs out of
margin, and its frames go as they are until it has earned more.
"""

from ..codec.deflate.policy import UnpackPolicy
from ..wire.limits import KIB

SHARE = 16
TRUST = 32 * KIB
"""A stream starts with this much, for the sake of small files, unless the last bet has failed."""


class RiskLedger:
    __slots__ = ("_balance", "_policy", "written")

    def __init__(self, policy: UnpackPolicy) -> None:
        self.written = 0
        self._policy = policy
        self._balance = 0
        """What settled bets have saved, less what open ones have at stake."""

    def allows(self, stake: int) -> bool:
        return stake <= self.written // SHARE + self._balance + TRUST * self._policy.last_bet_paid

    def bet(self, stake: int) -> None:
        self._balance -= stake

    def settle(self, stake: int, saved: int) -> None:
        """`saved` is negative if the frame and its repairs came to more than its size."""
        self._balance += stake + saved
        self._policy.last_bet_paid = saved > 0
