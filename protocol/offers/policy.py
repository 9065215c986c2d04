"""Decides when a stream makes offers.

While answers pay, bytes wait for theirs. Otherwise the stream only probes now and then, with offers
that nothing waits for, to see whether it has come to data that the peer has.
"""

from ..wire.limits import KIB, MIB
from .entries import EAGER, WARY
from .sender import OfferSender

BULK = 64 * KIB
"""A stream is interactive until it has written this much without a pause or a reply."""
MOST_IN_VAIN = 1 * MIB
WORTH = 8
"""Literal bytes to save for each that asking costs, since they would have been compressed."""
MOST_EXPLAINED = 32 * MIB
"""In a row, by this site's own cache. Looking ahead costs CPU, so then it stops."""
FEW_ANCHORS, MANY_ANCHORS = 3, 10


class OfferPolicy:
    def __init__(self, sender: OfferSender) -> None:
        self.waits = sender.is_worth_waiting
        """Whether bulk data is offered, and then waits."""
        self.anchors_each = FEW_ANCHORS
        self._sender = sender
        self._has_paid = self._has_asked = False
        self._in_vain = self._explained = self._burst = 0

    @property
    def is_asking(self) -> bool:
        return self.waits and self._burst >= BULK

    def reads_further(self, pending: int) -> bool:
        """Whether to read past the usual few frames, so that offers cover a round trip."""
        return self.is_asking and (self._has_paid or pending < MOST_IN_VAIN)

    def note_write(self, size: int, starts_turn: bool) -> None:
        if starts_turn and self._in_vain and not self._has_paid:
            self.stop()  # Or each turn would cost another round trip.
        self._burst = size if starts_turn else self._burst + size

    def note_offer(self) -> int:
        """Returns its eagerness."""
        self._has_asked = True
        return EAGER if self._has_paid else WARY

    def note_frame(self, size: int, literal_size: int, was_offered: bool, has_gained: bool) -> None:
        self._explained = 0 if was_offered else self._explained + size
        if has_gained:
            # Much is left although much was found: its parts may lie all over the peer's blocks.
            self.anchors_each = MANY_ANCHORS if literal_size > size // 8 else FEW_ANCHORS

    def note_outcome(self, offered: int, cost: int, gain: int) -> None:
        """Once all the bytes of an offer are matched."""
        if gain > WORTH * cost:
            self._has_paid, self._in_vain = True, 0
            self._sender.note_promise()
        else:
            self._in_vain += offered
        has_had_enough = self._in_vain >= MOST_IN_VAIN or self._explained >= MOST_EXPLAINED
        if self.waits and (has_had_enough or not self._sender.is_worth_waiting):
            self.stop()

    def stop(self) -> None:
        self._sender.fruitless_offers += self._has_asked and not self._has_paid
        self.waits = self._has_asked = self._has_paid = False
        self._in_vain = self._explained = 0
