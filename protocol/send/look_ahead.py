"""The stage that asks the peer about blocks which only it may have, before they are matched.

`offer` runs as soon as bytes are cut, and `await_answer` once they are first in line to be matched.
A stream that makes offers reads further ahead, so that many offers share each round trip.
"""

from dataclasses import dataclass, field
from functools import partial

from ..budget import PoolShare
from ..buffers import Bytes
from ..codec import kernel
from ..codec.encoder import Matched
from ..jobs import Signal, Steps
from ..offers.policy import FEW_ANCHORS, OfferPolicy
from ..offers.result import OfferResult
from ..offers.scanner import SCANNER_ROOM, OfferScanner, sample
from ..offers.sender import PendingOffer
from ..slots import Claim
from ..wire.limits import MAX_BLOCK, MAX_FRAME, MAX_PLAIN, MAX_SIGNED, MIN_BLOCK
from .inflated import InflatedForm
from .pending import PendingBytes
from .sender import Sender
from .sending import Sending

PROBED_BLOCKS = 4
OFFER_ROOM = MAX_FRAME + 4 * MAX_BLOCK
"""The most that an offer holds, apart from plain bytes. It is seldom a tenth of this."""
ENTRY_COST = 384


@dataclass(slots=True)
class _Offer:
    memory: int
    question: PendingOffer | None = None
    """Until it is answered."""
    blocks: list[Bytes] = field(default_factory=list)
    result: OfferResult = field(default_factory=OfferResult)
    similar: list[int] = field(default_factory=list)
    cost: int = 0
    size: int = 0
    """Of the blocks that it asks about."""
    answered: Signal = field(default_factory=Signal)
    """Or no longer worth the wait."""
    settled: Signal = field(default_factory=Signal)


class LookAhead:
    __slots__ = (
        "_context", "_held", "_inflated", "_offers", "_policy", "_replied", "_scanner", "_sender",
        "_sending", "_similar",
    )  # fmt: skip

    def __init__(self, sending: Sending, sender: Sender, inflated: InflatedForm) -> None:
        self._sending, self._context, self._sender = sending, sending.context, sender
        self._inflated = inflated
        self._policy: OfferPolicy | None = None
        """Only once the peer has said that it holds blocks which this site may lack."""
        self._scanner: OfferScanner | None = None
        self._held = PoolShare(self._context.budget.sent_open_blocks)
        self._offers: dict[PendingBytes, _Offer] = {}
        self._similar: list[int] = []
        """From the answer before, since a block may go on past the bytes that it was signed for."""
        self._replied = 0

    def reads_further(self) -> bool:
        policy, pending = self._policy, self._sender.pending
        return policy is not None and policy.reads_further(sum(it.cut.size for it in pending))

    def note_write(self, size: int, replied: int) -> None:
        if self._sending.offers.peer_has_more:
            self._policy = self._policy or OfferPolicy(self._sending.offers)
            # A reply that comes while bytes are still being coded is not one to wait for.
            has_reply = replied != self._replied and not self._sender.pending
            self._policy.note_write(size, starts_turn=has_reply or self._sender.finished)
            self._replied = replied
            self._end_waits_if_stopped()

    def offer(self, pending: PendingBytes, matching: Claim) -> Steps[None]:
        """`matching` is the turn for which these bytes are in line."""
        policy, account = self._policy, self._sender.account
        if policy is not None and policy.is_asking:
            if self._scanner is None:
                yield from matching.take()  # A scanner starts from where the inflated form stands.
            # The offers ahead of it will soon make room.
            while self._offers and account.free < OFFER_ROOM + MAX_PLAIN * self._is_in_deflate:
                yield from next(iter(self._offers.values())).settled.wait()
        if policy is None or not policy.is_asking or not self._make_room(policy):
            self.rest()  # The scanner misses these bytes.
            return
        scanner = self._scanner = self._scanner or OfferScanner(self._inflated.place.copy_finder())
        most_plain = 0 if self._inflated.is_off else min(account.free - OFFER_ROOM, MAX_PLAIN)
        offer = self._offers[pending] = _Offer(OFFER_ROOM + most_plain)
        account.charge(offer.memory)
        scan = yield from scanner.scan(
            self._context, self._sender.jobs, pending.cut, pending.may_hold_start,
            policy.anchors_each, most_plain,
        )  # fmt: skip
        if not self._held.try_hold(scanner.memory):
            self.rest()
        memory = min(scan.memory + ENTRY_COST * len(scan.entries), offer.memory)
        memory *= bool(scan.entries)
        account.charge(memory - offer.memory)
        offer.memory = memory
        if scan.entries:
            offer.blocks, offer.size = scan.blocks, max(sum(map(len, scan.blocks)), MIN_BLOCK)
            offer.question = PendingOffer(scan.entries, policy.note_offer(), partial(_read, offer))
            self._sending.offers.ask(offer.question)

    def await_answer(self, pending: PendingBytes) -> Steps[None]:
        """It leaves the answer in `pending.offer`."""
        if (offer := self._offers.get(pending)) is None:
            return
        if offer.question is not None and self._policy is not None and self._policy.waits:
            yield from offer.answered.wait()
        self._withdraw(offer)  # Or a late answer could change what a worker is reading.
        result = pending.offer = offer.result
        if result.held:
            adopt = partial(result.adopt_held, self._context.blocks.space())
            yield from self._sender.jobs.change_cache(sum(len(it) for _, it in result.held), adopt)
        names = list(dict.fromkeys(offer.similar + self._similar[-2:]))[:MAX_SIGNED]
        result.signed = self._sending.offers.signed(names)

    def note_frame(self, pending: PendingBytes, matched: Matched, plain: list[Matched]) -> None:
        """`plain` has what was inside the frame's deflate data, if that was looked into."""
        if (policy := self._policy) is None:
            return
        if (offer := self._offers.get(pending)) is None:
            self._probe_if_due(policy, plain or [matched])
            return
        size = sum(it.size for it in plain or [matched])
        literal_size = sum(it.draft.literal_size for it in plain or [matched])
        policy.note_frame(size, literal_size, offer.size > 0, offer.result.gain > 0)
        if not pending.cut.segments:
            self._forget(self._offers.pop(pending))
            self._similar = offer.similar
            policy.note_outcome(offer.size, offer.cost, offer.result.gain)
            self._end_waits_if_stopped()

    def rest(self) -> None:
        self._scanner = None
        self._held.hold(0)

    def close(self) -> None:
        if self._policy is not None:
            self._policy.stop()
        while self._offers:
            self._forget(self._offers.popitem()[1])
        self.rest()

    @property
    def _is_in_deflate(self) -> bool:
        return self._scanner is not None and self._scanner.is_in_deflate

    def _make_room(self, policy: OfferPolicy) -> bool:
        """For one more offer. A stream that finds none stops asking."""
        room = max(self._held.size, SCANNER_ROOM)
        has_room = self._sender.account.free >= OFFER_ROOM and self._held.try_hold(room)
        if has_room and self._sending.offers.reserve():
            return True
        policy.stop()
        self._end_waits_if_stopped()
        return False

    def _end_waits_if_stopped(self) -> None:
        if self._policy is not None and not self._policy.waits:
            for offer in self._offers.values():
                offer.answered.set()

    def _withdraw(self, offer: _Offer) -> None:
        if offer.question is not None:
            self._sending.offers.withdraw(offer.question)

    def _forget(self, offer: _Offer) -> None:
        self._sender.account.charge(-offer.memory)
        self._withdraw(offer)
        offer.settled.set()

    def _probe_if_due(self, policy: OfferPolicy, frame: list[Matched]) -> None:
        offers, literal_size = self._sending.offers, sum(it.draft.literal_size for it in frame)
        if not policy.waits and offers.probe_is_due(literal_size):
            segments = [segment for it in frame for segment in it.new_segments()]
            if entries := sample(segments, FEW_ANCHORS, PROBED_BLOCKS):
                offers.probe(entries, partial(self._on_probe_answered, policy))

    def _on_probe_answered(self, policy: OfferPolicy, question: PendingOffer) -> bool:
        unknown = kernel.lacking(self._context.blocks.space(), list(question.similar), False)
        policy.waits = bool(question.held or unknown)
        return policy.waits


def _read(offer: _Offer, question: PendingOffer) -> None:
    """The peer's answer."""
    offer.result.held = [
        (entry.name, block)
        for place, (entry, block) in enumerate(zip(question.entries, offer.blocks, strict=True))
        if block and question.held >> place & 1
    ]
    offer.similar = list(question.similar[: 4 * len(question.entries)])
    offer.question, offer.blocks, offer.cost = None, [], question.cost
    offer.answered.set()
