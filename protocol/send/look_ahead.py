"""Decides when a stream makes offers, and keeps each one until its bytes are coded.

While answers pay, bytes wait for theirs. Otherwise the stream only probes now and then, with offers
that nothing waits for, to see whether it has come to data that the peer has.
"""

from dataclasses import dataclass, field
from functools import partial

from ..buffers import Bytes
from ..codec import kernel
from ..codec.encoder import EncodeJob, PendingBytes
from ..codec.findings import OfferResult
from ..offers.entries import EAGER, WARY
from ..offers.scanner import OfferScanner, ScoutJob, sample
from ..offers.sender import PendingOffer
from ..wire.limits import KIB, MAX_BLOCK, MAX_FRAME, MAX_PLAIN, MAX_SIGNED, MIB, MIN_BLOCK
from .credit import SendAccount
from .sending import Sending

BULK = 64 * KIB
"""A stream is interactive until it has written this much without a pause or a reply."""
MOST_IN_VAIN = 1 * MIB
WORTH = 8
"""Literal bytes to save for each that asking costs, since they would have been compressed."""
MOST_EXPLAINED = 32 * MIB
"""In a row, by this site's own cache. Looking ahead costs CPU, so then it stops."""
PROBED_BLOCKS = 4
FEW_ANCHORS, MANY_ANCHORS = 3, 10
OFFER_ROOM = MAX_FRAME + 4 * MAX_BLOCK
"""The most that an offer holds, apart from plain bytes. It is seldom a tenth of this."""
ENTRY_COST = 384


@dataclass(slots=True)
class _Offer:
    question: PendingOffer | None = None
    """Until it is answered."""
    blocks: list[Bytes] = field(default_factory=list)
    findings: OfferResult = field(default_factory=OfferResult)
    similar: list[int] = field(default_factory=list)
    memory: int = 0
    cost: int = 0
    size: int = 0
    """Of the blocks that it asks about."""


class OfferPolicy:
    def __init__(self, stream: int, sending: Sending, account: SendAccount) -> None:
        self.scout: OfferScanner | None = None
        self.waits = sending.offers.is_worth_waiting
        """Whether bulk data is offered, and then waits."""
        self._stream, self._sending, self._account = stream, sending, account
        self._context = sending.context
        self._offers: dict[PendingBytes, _Offer] = {}
        self._similar: list[int] = []
        """From the answer before, since a block may go on past the bytes that it was signed for."""
        self._has_paid = self._has_asked = self._is_scattered = False
        self._in_vain = self._explained = self._burst = 0

    @property
    def is_asking(self) -> bool:
        return self.waits and self._burst >= BULK

    def reads_further(self, uncoded: list[PendingBytes]) -> bool:
        """Whether to read past the usual few frames, so that offers cover a round trip."""
        return self.is_asking and (
            self._has_paid or sum(len(it.data) for it in uncoded) < MOST_IN_VAIN
        )

    def note_write(self, size: int, starts_turn: bool) -> None:
        if starts_turn and self._in_vain and not self._has_paid:
            self.stop()  # Or each turn would cost another round trip.
        self._burst = size if starts_turn else self._burst + size

    def next_to_scout(self, uncoded: list[PendingBytes]) -> PendingBytes | None:
        if not self.is_asking or not uncoded:
            return None
        written = next((it for it in uncoded if it not in self._offers), None)
        if self._account.free >= OFFER_ROOM and self._sending.offers.reserve():
            is_packed = self.scout and self.scout.finder and self.scout.finder.is_inside
            is_short = is_packed and self._account.free < OFFER_ROOM + MAX_PLAIN
            # The offers ahead of it will soon make room.
            return None if is_short and written is not uncoded[0] else written
        if written is uncoded[0]:
            self.stop()
        return None

    def is_waiting(self, written: PendingBytes) -> bool:
        offer = self._offers.get(written)
        return self.waits and offer is not None and offer.question is not None

    def begin(self, scout: OfferScanner, written: PendingBytes) -> ScoutJob:
        self.scout, has_finder = scout, scout.finder is not None
        most_plain = min(self._account.free - OFFER_ROOM, MAX_PLAIN) * has_finder
        self._offers[written] = _Offer(memory=OFFER_ROOM + most_plain)
        self._account.charge(OFFER_ROOM + most_plain)
        anchors = MANY_ANCHORS if self._is_scattered else FEW_ANCHORS
        return ScoutJob(scout, self._context.blocks.space(), written, anchors, most_plain)

    def end(self, job: ScoutJob) -> None:
        if (offer := self._offers.get(job.written)) is None:
            return
        memory = min(job.memory + ENTRY_COST * len(job.entries), offer.memory) * bool(job.entries)
        self._account.charge(memory - offer.memory)
        offer.memory = memory
        if job.entries:
            eagerness, self._has_asked = EAGER if self._has_paid else WARY, True
            offer.blocks = job.blocks
            offer.size = max(sum(map(len, job.blocks)), MIN_BLOCK)
            offer.question = PendingOffer(job.entries, eagerness, partial(self._on_answer, offer))
            self._sending.offers.ask(offer.question)

    def findings_for(self, written: PendingBytes) -> OfferResult | None:
        if (offer := self._offers.get(written)) is None:
            self.scout = None  # It has missed these bytes.
            return None
        if offer.question is not None:
            # Or its answer could change what a job is reading.
            self._sending.offers.withdraw(offer.question)
        names = list(dict.fromkeys(offer.similar + self._similar[-2:]))[:MAX_SIGNED]
        offer.findings.signed = self._sending.offers.signed(names)
        return offer.findings

    def note_frame(self, job: EncodeJob, size: int) -> None:
        if (offer := self._offers.get(job.written)) is None:
            self._probe_if_due(job)
            return
        self._explained = 0 if offer.size else self._explained + size
        offer.findings.signed = {}
        if offer.findings.gain:
            # Much is left although much was found: its parts may lie all over the peer's blocks.
            self._is_scattered = job.draft.literal_size > size // 8
        if job.written.segments:
            return
        self._forget(self._offers.pop(job.written))
        self._similar, asker = offer.similar, self._sending.offers
        if offer.findings.gain > WORTH * offer.cost:
            self._has_paid, self._in_vain = True, 0
            asker.note_promise()
        else:
            self._in_vain += offer.size
        has_had_enough = self._in_vain >= MOST_IN_VAIN or self._explained >= MOST_EXPLAINED
        if self.waits and (has_had_enough or not asker.is_worth_waiting):
            self.stop()

    def stop(self) -> None:
        self._sending.offers.fruitless_offers += self._has_asked and not self._has_paid
        self.waits = self._has_asked = self._has_paid = False
        self.scout, self._in_vain, self._explained = None, 0, 0

    def close(self) -> None:
        self.stop()
        while self._offers:
            self._forget(self._offers.popitem()[1])

    def _forget(self, offer: _Offer) -> None:
        self._account.charge(-offer.memory)
        if offer.question is not None:
            self._sending.offers.withdraw(offer.question)

    def _on_answer(self, offer: _Offer, question: PendingOffer) -> None:
        offer.findings.held = [
            (entry.name, block)
            for place, (entry, block) in enumerate(zip(question.entries, offer.blocks, strict=True))
            if block and question.held >> place & 1
        ]
        offer.similar = list(question.similar[: 4 * len(question.entries)])
        offer.question, offer.blocks, offer.cost = None, [], question.cost
        self._context.ready[self._stream] = None

    def _probe_if_due(self, job: EncodeJob) -> None:
        asker = self._sending.offers
        is_due = not self.waits and asker.probe_is_due(job.draft.literal_size)
        if is_due and (entries := sample(job.new_segments(), FEW_ANCHORS, PROBED_BLOCKS)):
            asker.probe(entries, self._on_probe_answered)

    def _on_probe_answered(self, question: PendingOffer) -> bool:
        unknown = kernel.lacking(self._context.blocks.space(), list(question.similar), False)
        self.waits = bool(question.held or unknown)
        return self.waits
