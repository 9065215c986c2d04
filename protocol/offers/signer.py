"""The receiving side: offers that wait for their answers, and the job that makes one.

For each offer, the caller runs `begin`, fetches what the job's search wants from each set of blocks
and has it look there, and then runs the job and `end`.
"""

from collections import deque
from collections.abc import Container

from ..budget import Budget
from ..codec import kernel
from ..codec.kernel import CacheChanges, Space
from ..counts import SignatureCounts
from ..errors import ProtocolError
from ..scheduler import Scheduler
from ..wire.limits import KIB, MAX_OFFERS, MAX_SIGNATURES, MAX_SIGNED, PIECE
from ..wire.messages import Offer, Signatures, pack
from .entries import PROBE, check_offer, entries_of, pack_names
from .remembered import Remembered, signatures_size
from .reservation import OfferReservation
from .search import Search

MOST_UNSENT = 512 * KIB
"""Of signatures that wait for the link. Beyond that, answers go without."""


class SigningJob:
    """It touches only the arena, so any thread may run it."""

    def __init__(self, offer: Offer, space: Space, remembered: Container[int], room: int) -> None:
        self.offer = offer
        self.search = Search(entries := entries_of(offer), offer.eagerness)
        self.changes: list[CacheChanges] = []
        self.signed: dict[int, tuple[int, bytes]] = {}
        self.unsigned: list[int] = []
        self.held = 0
        self._names = [entry.name for entry in entries]
        self._space, self._remembered, self._room = space, remembered, room

    def run(self) -> None:
        search, is_probe = self.search, self.offer.eagerness == PROBE
        for place, name in enumerate(self._names):
            if (space := search.held.get(name)) and (is_probe or self._adopt(name, space)):
                self.held |= 1 << place
        for name, space in list(search.similar.items())[:MAX_SIGNED]:
            if is_probe:
                self.unsigned.append(name)
            elif (block := kernel.get_block(space, name)) and len(block[0]) >= PIECE:
                self._sign(name, block[0], space)

    def _adopt(self, name: int, space: Space) -> bool:
        """One from under the peer's earlier UUID. The peer is about to cache it too."""
        if self._is_own(space):
            return True
        if block := kernel.get_block(space, name):
            self.changes.append(kernel.keep_blocks(self._space, [(name, block[0], None)]))
        return block is not None

    def _sign(self, name: int, data: bytes, space: Space) -> None:
        if name in self._remembered:
            self.unsigned.append(name)
        elif (size := signatures_size(len(data))) <= self._room:
            self.signed[name], self._room = (len(data), kernel.sign(data)), self._room - size
        else:
            return
        if not self._is_own(space) and kernel.lacking(self._space, [name], True):
            # Only for the frame to come. With anchors, this site would take it for shared.
            kernel.add_block(self._space, name, data, b"")

    def _is_own(self, space: Space) -> bool:
        return space.tag == self._space.tag


class Signer:
    def __init__(self, scheduler: Scheduler, budget: Budget, counts: SignatureCounts) -> None:
        self.offers: deque[Offer] = deque()
        self.unpaid = 0
        """Bytes of offers and answers that are still to be taken off some frame's savings."""
        self._scheduler, self._counts = scheduler, counts
        self._room = OfferReservation(budget)
        self._remembered = Remembered()
        self._job: SigningJob | None = None

    def on_offer(self, offer: Offer) -> bool:
        """Whether it has joined `offers`. If there is no room, it has its answer already."""
        check_offer(offer)
        unsent = self._unsent_answers()
        if len(self.offers) + (self._job is not None) + len(unsent) >= MAX_OFFERS:
            raise ProtocolError(f"the peer has more than {MAX_OFFERS} offers unanswered")
        self._counts.received += (size := len(pack([offer])))
        self.unpaid += size
        if self._room.take():
            self.offers.append(offer)
        else:
            self._answer(Signatures(offer.serial, b"", b"", [], b""))
        return self._room.is_held

    def begin(self, space: Space) -> SigningJob:
        """For the first of `offers`. One at a time."""
        if (offer := self.offers.popleft()).fresh:
            self._remembered = Remembered()
        unsent = self._unsent_answers()
        room = min(MOST_UNSENT - sum(len(it.signatures) for it in unsent), MAX_SIGNATURES)
        self._job = SigningJob(offer, space, self._remembered.blocks, room)
        return self._job

    def end(self, job: SigningJob) -> None:
        if job is not self._job:
            return  # Its link is gone, and the peer will ask again.
        self._job = None
        for name, (size, _) in job.signed.items():
            self._remembered.add(name, size)
        held = job.held.to_bytes(-(-job.held.bit_length() // 8), "little")
        similar, signed = pack_names([*job.signed, *job.unsigned]), job.signed.values()
        sizes, signatures = [it[0] for it in signed], b"".join(it[1] for it in signed)
        self._answer(Signatures(job.offer.serial, held, similar, sizes, signatures))

    def tick(self, now: float) -> None:
        if self._room.is_idle(now, bool(self.offers or self._job or self._scheduler.control.bulky)):
            self.close()

    def close(self) -> None:
        """Also for a new link."""
        self.offers.clear()
        self._job, self._remembered = None, Remembered()
        self._room.give_back()

    def _unsent_answers(self) -> list[Signatures]:
        return [it for it in self._scheduler.control.bulky if isinstance(it, Signatures)]

    def _answer(self, answer: Signatures) -> None:
        self._counts.sent += (size := len(pack([answer])))
        self.unpaid += size
        self._scheduler.control.put_bulky(answer)
