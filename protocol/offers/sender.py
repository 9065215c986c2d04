"""The sending side: whether to make offers at all, and those that await their answers."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from ..budget import Budget
from ..codec.kernel import Signed
from ..counts import SignatureCounts
from ..errors import ProtocolError
from ..scheduler import Scheduler
from ..wire.limits import KIB, MAX_OFFERS, MIB
from ..wire.messages import Signatures, Stock, pack
from .entries import PROBE, Entry, make_offer, unpack_names
from .remembered import Remembered, signatures_size
from .reservation import OfferReservation

MOST_FRUITLESS = 3
"""After this many streams in a row have asked in vain, new ones no longer wait."""
PATIENCE = 2.0
"""Seconds, beyond a few round trips, for any answer to come, and for an offer to get its turn."""
LONGEST_WAIT = 10.0
"""For one answer while others keep coming, as on a slow link."""
FIRST_PROBE, LAST_PROBE = 256 * KIB, 4 * MIB
"""Literal bytes between probes."""


@dataclass(slots=True, eq=False)
class PendingOffer:
    entries: list[Entry]
    eagerness: int
    on_answer: Callable[[PendingOffer], None] | None
    """Also called if it is given up. None once nobody cares."""
    held: int = 0
    """A bit for each entry."""
    similar: tuple[int, ...] = ()
    cost: int = 0
    """Bytes on the link, both ways."""
    since: float | None = None


class OfferSender:
    def __init__(self, scheduler: Scheduler, budget: Budget, counts: SignatureCounts) -> None:
        self.peer_has_more = False
        """Whether the peer has said that it holds blocks which this site may lack."""
        self.fruitless_offers = 0
        self.unpaid = 0
        """Bytes of offers and answers that are still to be taken off some frame's savings."""
        self._scheduler, self._counts = scheduler, counts
        self._reservation = OfferReservation(budget)
        self._stock: Stock | None = None
        self._outgrown_at: int | None = None
        self._unsent: dict[PendingOffer, None] = {}
        self._sent: dict[int, PendingOffer] = {}
        self._serial = self._literals = 0
        self._probe_after, self._is_probing = FIRST_PROBE, False
        self._remembered: Remembered | None = None
        self._silent_since: float | None = None

    @property
    def is_worth_waiting(self) -> bool:
        return self.peer_has_more and self.fruitless_offers < MOST_FRUITLESS

    def on_stock(self, stock: Stock) -> None:
        self._stock = stock
        self.note_promise()
        self.note_own_cache(self._outgrown_at)

    def note_own_cache(self, outgrown_at: int | None) -> None:
        """Its capacity, if it has had to evict."""
        self._outgrown_at = outgrown_at
        if (stock := self._stock) is not None:
            is_smaller = outgrown_at is not None and outgrown_at < 0.9 * (stock.capacity or inf)
            self.peer_has_more = stock.older or is_smaller

    def note_promise(self) -> None:
        self.fruitless_offers, self._probe_after = 0, FIRST_PROBE

    def probe_is_due(self, literal_size: int) -> bool:
        """For a frame that went without an offer."""
        self._literals += literal_size
        return self._literals >= self._probe_after and not self._is_probing

    def probe(self, entries: list[Entry], is_promising: Callable[[PendingOffer], bool]) -> None:
        def on_answer(pending: PendingOffer) -> None:
            self._is_probing = False
            if is_promising(pending):
                self.fruitless_offers = 0

        self._literals, self._probe_after = 0, min(2 * self._probe_after, LAST_PROBE)
        self._is_probing = True
        self.ask(PendingOffer(entries, PROBE, on_answer))

    def reserve(self) -> bool:
        return self._reservation.take()

    def ask(self, pending: PendingOffer) -> None:
        self._unsent[pending] = None
        self._send_more()

    def withdraw(self, pending: PendingOffer) -> None:
        pending.on_answer = None
        self._unsent.pop(pending, None)

    def signed(self, names: list[int]) -> dict[int, Signed]:
        known = self._remembered.blocks if self._remembered else {}
        return {name: known[name] for name in names if name in known}

    def on_signatures(self, answer: Signatures) -> None:
        if (pending := self._sent.pop(answer.serial, None)) is None:
            raise ProtocolError("signatures came that answer no offer")
        similar, lengths = unpack_names(answer.similar), list(map(signatures_size, answer.sizes))
        if len(lengths) > len(similar) or sum(lengths) != len(answer.signatures):
            raise ProtocolError("the signatures do not fit their blocks")
        at = 0
        for name, size, length in zip(similar, answer.sizes, lengths, strict=False):
            if self._remembered is not None:
                self._remembered.add(name, size, answer.signatures[at : (at := at + length)])
        pending.held, pending.similar = int.from_bytes(answer.held, "little"), similar
        self._counts.received += self._pay(pending, len(pack([answer])))
        self._silent_since = None
        self._conclude(pending)
        self._send_more()

    def tick(self, now: float, round_trip: float, linked: bool) -> None:
        if self._silent_since is None or not (self._sent and linked):
            self._silent_since = now
        slack = 4 * round_trip
        if is_silent := now - self._silent_since > PATIENCE + slack:
            self.fruitless_offers = MOST_FRUITLESS
        for pending in (*self._sent.values(), *self._unsent):
            if pending.since is None or not linked:
                pending.since = now
            patience = PATIENCE if pending in self._unsent else LONGEST_WAIT
            if is_silent or now - pending.since > patience + slack:
                self._unsent.pop(pending, None)
                self._conclude(pending)
        if self._reservation.is_idle(now, bool(self._sent)):
            self.close()

    def resume(self) -> None:
        """On a new link. Answers may have been lost, so the sites' lists no longer agree."""
        again = [it for it in self._sent.values() if it.on_answer]
        self._unsent, self._sent = dict.fromkeys(again) | self._unsent, {}
        self._remembered = None
        self._send_more()

    def close(self) -> None:
        self._remembered = None
        self._reservation.give_back()

    def _send_more(self) -> None:
        while self._unsent and len(self._sent) < MAX_OFFERS:
            del self._unsent[pending := next(iter(self._unsent))]
            if not self._reservation.take():
                self._conclude(pending)
                continue
            fresh, self._remembered = self._remembered is None, self._remembered or Remembered()
            self._serial += 1
            self._sent[self._serial] = pending
            offer = make_offer(self._serial, pending.entries, pending.eagerness, fresh)
            self._counts.sent += self._pay(pending, len(pack([offer])))
            self._scheduler.control.put_bulky(offer)

    def _pay(self, pending: PendingOffer, size: int) -> int:
        pending.cost += size
        self.unpaid += size
        return size

    def _conclude(self, pending: PendingOffer) -> None:
        on_answer, pending.on_answer = pending.on_answer, None
        if on_answer is not None:
            on_answer(pending)
