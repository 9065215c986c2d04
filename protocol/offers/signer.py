"""The receiving side: it answers each offer in turn, from memory and from the store."""

from collections.abc import Container

from ..codec import kernel
from ..codec.block import Blocks, PeerBlocks
from ..codec.kernel import CacheChanges, Space
from ..context import Context
from ..counts import SignatureCounts
from ..errors import ProtocolError
from ..job_group import JobGroup
from ..jobs import Fetch, Signal, Steps
from ..slots import Claim, Slots
from ..wire.limits import KIB, MAX_OFFERS, MAX_SIGNATURES, MAX_SIGNED, PIECE
from ..wire.messages import Offer, Signatures, pack
from .entries import PROBE, check_offer, entries_of, pack_names
from .remembered import Remembered, signatures_size
from .reservation import OfferReservation
from .search import Search

MOST_UNSENT = 512 * KIB
"""Of signatures that wait for the link. Beyond that, answers go without."""
STORE_PATIENCE = 1.0
"""For an offer and those ahead of it together, since the peer's frames wait behind them all."""
STORE_REST = 3.0
"""After the store has been too slow, offers are answered from memory for this long."""
ENTRY_COST = 64 * KIB


class Signing:
    """The making of one answer. It touches only the arena, so any thread may run it."""

    def __init__(self, offer: Offer, space: Space, remembered: Container[int], room: int) -> None:
        self.offer = offer
        self.search = Search(entries := entries_of(offer), offer.eagerness)
        self.signed: dict[int, tuple[int, bytes]] = {}
        self.unsigned: list[int] = []
        self.held = 0
        self._names = [entry.name for entry in entries]
        self._space, self._remembered, self._room = space, remembered, room

    def run(self, changes: list[CacheChanges]) -> None:
        search, is_probe = self.search, self.offer.eagerness == PROBE
        for place, name in enumerate(self._names):
            space = search.held.get(name)
            if space and (is_probe or self._adopt(name, space, changes)):
                self.held |= 1 << place
        for name, space in list(search.similar.items())[:MAX_SIGNED]:
            if is_probe:
                self.unsigned.append(name)
            elif (block := kernel.get_block(space, name)) and len(block[0]) >= PIECE:
                self._sign(name, block[0], space)

    def _adopt(self, name: int, space: Space, changes: list[CacheChanges]) -> bool:
        """One from under the peer's earlier UUID. The peer is about to cache it too."""
        if self._is_own(space):
            return True
        if block := kernel.get_block(space, name):
            changes.append(kernel.keep_blocks(self._space, [(name, block[0], None)]))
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
    def __init__(self, context: Context, searched: PeerBlocks, counts: SignatureCounts) -> None:
        self.unanswered = 0
        self.unpaid = 0
        """Bytes of offers and answers that are still to be taken off some frame's savings."""
        self.probe = Signal()
        """Is set once the latest probe has its answer. A probe's frame follows it at once."""
        self.probe.set()
        self._context, self._scheduler = context, context.scheduler
        self._searched, self._counts = searched, counts
        self._jobs, self._turn = JobGroup(context, None), Slots()
        self._reservation = OfferReservation(context.budget)
        self._remembered = Remembered()
        self._waited = 0.0
        """For the store, in all."""
        self._now = self._rest_until = 0.0

    def on_offer(self, offer: Offer) -> None:
        check_offer(offer)
        if self.unanswered + len(self._unsent_answers()) >= MAX_OFFERS:
            raise ProtocolError(f"the peer has more than {MAX_OFFERS} offers unanswered")
        self._counts.received += (size := len(pack([offer])))
        self.unpaid += size
        if not self._reservation.take():
            self._send(Signatures(offer.serial, b"", b"", [], b""))
            return
        self.unanswered += 1
        # The peer makes one probe at a time.
        if offer.eagerness == PROBE and self.probe.is_set:
            self.probe = Signal()
        self._jobs.start(self._answer(offer, self._waited + STORE_PATIENCE))

    def tick(self, now: float) -> None:
        self._now = now
        if self._reservation.is_idle(now, bool(self.unanswered or self._scheduler.control.bulky)):
            self.close()

    def close(self) -> None:
        """Also for a new link, on which the peer will ask again."""
        self._jobs.cancel()
        self.probe.set()
        self.unanswered, self._remembered, self._turn = 0, Remembered(), Slots()
        self._reservation.give_back()

    def _answer(self, offer: Offer, most_waited: float) -> Steps[None]:
        with Claim(self._turn) as turn:
            yield from turn.take()
            if offer.fresh:
                self._remembered = Remembered()
            unsent = sum(len(it.signatures) for it in self._unsent_answers())
            room, space = min(MOST_UNSENT - unsent, MAX_SIGNATURES), self._context.blocks.space()
            signing = Signing(offer, space, self._remembered.blocks, room)
            try:
                yield from self._search(signing.search, most_waited)
                yield from self._jobs.change_cache(ENTRY_COST * len(offer.counts), signing.run)
            except Exception:
                self._conclude(signing)  # The peer is waiting, even after a fault of ours.
                raise
            self._conclude(signing)

    def _search(self, search: Search, most_waited: float) -> Steps[None]:
        for key, blocks in self._searched.searchable().items():
            if not search.is_done:
                yield from self._fetch(search, blocks, most_waited - self._waited)
                if self._searched.may_sign(key):
                    search.look(blocks.space())

    def _fetch(self, search: Search, blocks: Blocks, patience: float) -> Steps[None]:
        if not blocks.layered or self._now < self._rest_until or patience <= 0:
            return
        fetch = Fetch(blocks, search.wants(blocks.space()), patience)
        with self._jobs.claim(self._context.slots.searching) as slot:
            yield from slot.take()
            try:
                yield fetch
            except TimeoutError:
                self._rest_until = self._now + STORE_REST
        self._waited += fetch.seconds

    def _conclude(self, signing: Signing) -> None:
        self.unanswered -= 1
        if signing.offer.eagerness == PROBE:
            self.probe.set()
        for name, (size, _) in signing.signed.items():
            self._remembered.add(name, size)
        held = signing.held.to_bytes(-(-signing.held.bit_length() // 8), "little")
        similar, signed = pack_names([*signing.signed, *signing.unsigned]), signing.signed.values()
        sizes, signatures = [it[0] for it in signed], b"".join(it[1] for it in signed)
        self._send(Signatures(signing.offer.serial, held, similar, sizes, signatures))

    def _unsent_answers(self) -> list[Signatures]:
        return [it for it in self._scheduler.control.bulky if isinstance(it, Signatures)]

    def _send(self, answer: Signatures) -> None:
        self._counts.sent += (size := len(pack([answer])))
        self.unpaid += size
        self._scheduler.control.put_bulky(answer)
