"""The stage that tries a frame's inflated form: its plain bytes, and how to deflate them again.

One edit changes every later byte of a gzip file, but few of its plain bytes. So a frame with
deflate data that the peer lacks goes through two steps:

1. `take_apart`, in the stream's order. It inflates the frame, and matches the plain bytes as a
   stream of their own. The frame gets a layout, by which the receiver caches the same blocks.
2. `use_if_smaller`, for several frames at once. If the peer has most of the plain bytes, a model
   describes the deflate data, and the two replace the frame's own steps and literals.

`codec/deflate/policy.py` says which of this work is worth its time, and risk.py whether the stream
can afford to find that the peer has lost those bytes after all. member_place.py sees the rest.
"""

from collections.abc import Set
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from ..codec import kernel
from ..codec.body import Draft
from ..codec.compression import DEFAULT_LEVEL
from ..codec.deflate import inner
from ..codec.deflate.contents import Run
from ..codec.deflate.models import TOKENS, ModelChooser, describe_runs
from ..codec.deflate.policy import AUTO
from ..codec.deflate.unpacker import LEVEL, Inflated, packed_unpacking
from ..codec.encoder import Cut, Encoder, Matched
from ..codec.incoming import inner_starts
from ..codec.kernel import Space
from ..counts import ByteCounts
from ..job_group import INFLATING, MODELLING, Stopwatch, heavy
from ..jobs import Steps
from ..offers.result import OfferResult
from ..slots import Claim, Slots
from ..wire.frame import UNCACHED, literal_step
from ..wire.hello import INNER_REPAIR
from ..wire.limits import MIN_BLOCK
from ..wire.unpacking import Layout, Model
from .frame_size import FIRST_SIZE
from .inner_form import InnerForm
from .matching import Matcher
from .member_place import MemberPlace
from .outgoing import HeldFrame
from .pending import PendingBytes
from .repair import are_inner
from .sender import Sender
from .sending import Sending


@dataclass(slots=True)
class Candidate:
    """A frame's inflated form, while it is being made."""

    inflated: Inflated
    withheld: tuple[int, ...]
    """The frame's own blocks. The peer gets those only once it has made the frame."""
    offer: OfferResult | None
    holds_up: bool
    plain: list[Matched] = field(default_factory=list)
    is_known: bool = False
    """Whether the peer has enough of the plain bytes."""
    model: Model | None = None
    tokens_turn: Claim | None = None
    stopwatch: Stopwatch = field(default_factory=Stopwatch)


class _Inner:
    """What a stream needs once it has had deflate data."""

    def __init__(self, start: int) -> None:
        self.plain, self.tokens = map(Encoder, inner_starts(start))
        self.tokens_turn = Slots()
        self.models = ModelChooser()


class InflatedForm:
    __slots__ = (
        "_context", "_inner", "_jobs", "_matcher", "_policy", "_sender", "_start", "is_alert",
        "place",
    )  # fmt: skip

    def __init__(self, sending: Sending, sender: Sender, matcher: Matcher, start: int) -> None:
        self._context, self._policy = sending.context, sending.unpack
        self._sender, self._jobs, self._matcher = sender, sender.jobs, matcher
        self._start = start
        self._inner: _Inner | None = None
        self.place = MemberPlace(sending, self._jobs)
        self.is_alert = False
        """Whether the latest frame may have deflate data."""

    @property
    def is_off(self) -> bool:
        return self._policy.refusal is not None

    def prepare(self, pending: PendingBytes, most_literals: int) -> int:
        """For the stream's next frame. Returns how many literals that may have."""
        unpacker, segments = self.place.unpacker, pending.cut.segments
        self.is_alert = bool(segments) and not self.is_off and (
            pending.may_hold_start
            or bool(unpacker.backlog)
            or unpacker.finder.is_alert(segments[0].data)
        )  # fmt: skip
        return min(most_literals, unpacker.frame_size) if self.is_alert else most_literals

    def take_apart(
        self, pending: PendingBytes, frame: HeldFrame, matched: Matched, slot: Claim
    ) -> Steps[Candidate | None]:
        """It takes `slot` if it inflates. That must be held for as long as the candidate is."""
        unpacker, policy, size = self.place.unpacker, self._policy, matched.size
        if not self.is_alert:
            self.place.skip(matched)
            return None
        is_wanted = unpacker.peer.wants(size, matched.draft.literal_size)
        holds_up = len(self._sender.pending) > 0 or size >= FIRST_SIZE
        if not (is_wanted and policy.may_inflate):
            policy.counts["fast_link"] += size * is_wanted
            policy.note_frame(size * is_wanted, 0, holds_up)
            yield from self.place.pass_over(matched)
            return None
        # Another stream may be on the same data. Its plain bytes should be the ones that cross.
        yield from self._sender.queue.await_carriers(frame)
        yield from self.place.catch_up()
        yield from slot.take(cost := heavy(INFLATING * size))
        stopwatch = Stopwatch()
        risk = self._sender.queue.risk
        inflate = partial(self._inflate, self._context.blocks.space(), matched, risk.available)
        inflated, passed_over = yield from self._jobs.compute(cost, inflate, stopwatch)
        self.place.hold_memory()
        policy.counts["too_large"] += passed_over
        if inflated is None or not inflated.runs:
            return None
        if any(it.resume for it in inflated.layout.tracks):
            risk.bet(frame, len(frame.draft.unpacking))
        candidate = Candidate(inflated, tuple(matched.added), pending.offer, holds_up)
        candidate.stopwatch = stopwatch
        streams = self._inner = self._inner or _Inner(self._start)
        candidate.plain = yield from self._match(frame, candidate, streams.plain, inflated.plain)
        policy.inflating.note(stopwatch.seconds, size)
        candidate.is_known = _looks_smaller(frame, [candidate.plain])
        yield from self._choose_model(candidate, streams)
        return candidate

    def use_if_smaller(self, frame: HeldFrame, candidate: Candidate) -> Steps[None]:
        inflated, policy, model = candidate.inflated, self._policy, candidate.model
        layout, features = replace(inflated.layout, model=model), self._context.features
        outcome = "fast_link" if candidate.is_known and model is None else "new"
        description = yield from self._describe(frame, candidate)
        if (is_tokens := model == TOKENS) and description:
            # So that the receiver caches the tokens too.
            frame.draft.unpacking = packed_unpacking(layout, features)
        if description and (not is_tokens or _looks_smaller(frame, [candidate.plain, description])):
            literals = sum(it.draft.literal_size for it in (*candidate.plain, *description))
            level = DEFAULT_LEVEL if is_tokens and policy.mode == AUTO else LEVEL
            pack = partial(
                _inner_draft, frame, layout, features, level, candidate.plain, description
            )
            made = yield from self._jobs.compute(
                heavy(INFLATING * literals), pack, candidate.stopwatch
            )
            if made is not None and self._replace(frame, candidate, description, *made):
                outcome = "rebuilt"
        policy.counts[outcome] += inflated.packed_size
        # Work holds nothing up if the link has had other bodies to send meanwhile.
        seconds = 0 if self._context.scheduler.queued else candidate.stopwatch.seconds
        policy.note_frame(inflated.packed_size, seconds, candidate.holds_up)

    def limit_risk(self, frame: HeldFrame, offer: OfferResult | None) -> None:
        """Deflate data of one version often has a little in common with the next: a poor bet."""
        if frame.inner is None and not _is_vouched_for(offer):
            self._sender.queue.risk.bet_on_deltas(frame)

    def on_repair(self, frame: HeldFrame, places: list[int]) -> None:
        """Later frames should not count on what the peer has turned out to lack."""
        if frame.inner is not None:
            for name in frame.inner.doubtful_blocks(places):
                kernel.remove_block(self._context.blocks.space(), name)
            if not are_inner(places):
                self.place.unpacker.peer.note_repair()

    def rest(self) -> None:
        """For an idle stream."""
        self.place.rest()
        if not self.place.is_inside:
            self._inner = None

    def close(self) -> None:
        self.place.close()
        self._inner = None

    def _inflate(self, space: Space, matched: Matched, margin: int) -> tuple[Inflated | None, int]:
        """On a worker."""
        data, features = b"".join(matched.pieces), self._context.features
        inflated, passed_over = self.place.unpacker.take_apart(data, features, margin)
        if inflated is None:
            return None, passed_over
        matched.draft.unpacking = inflated.unpacking
        # The frame's own blocks have taken over the anchors of the old ones that they resemble.
        # Those may be the only copy of a gap, such as the directory at the end of a zip file.
        for name in set(matched.named).difference(it.name for it in matched.segments):
            if inflated.runs and (block := kernel.get_block(space, name)):
                kernel.put_hints(space, block[1], name)
        return inflated, passed_over

    def _match(
        self, frame: HeldFrame, candidate: Candidate, encoder: Encoder, data: bytes, flags: int = 0
    ) -> Steps[list[Matched]]:
        """Makes the inner bodies for `data`."""
        bodies, stopwatch = list[Matched](), candidate.stopwatch
        for piece, is_last in inner.pieces(data):
            work = partial(encoder.cut, self._context.blocks.space(), piece, flags, is_last)
            cut: Cut = yield from self._jobs.compute(len(piece), work, stopwatch)
            matched = yield from self._matcher.fetch_and_match(
                encoder, cut, len(bodies), withheld=candidate.withheld, stopwatch=stopwatch
            )
            self._sender.queue.add_blocks(frame, matched.added)
            yield from self._matcher.improve(matched, candidate.offer, compress=True)
            bodies.append(matched)
        return bodies

    def _choose_model(self, candidate: Candidate, streams: _Inner) -> Steps[None]:
        """None is needed for new plain bytes, unless the next version would need its tokens."""
        policy, models, runs = self._policy, streams.models, candidate.inflated.runs
        may_use_exact = partial(policy.may_use_exact, candidate.is_known)
        longest = max(runs, key=lambda it: len(it.data))
        if may_use_exact() and models.must_look(longest, candidate.is_known):
            look = partial(models.look, longest, policy.last_model)
            yield from self._jobs.compute(heavy(MODELLING * MIN_BLOCK), look, candidate.stopwatch)
            policy.last_model = models.model or policy.last_model
        if may_use_exact() and not policy.exact.timed:
            yield from self._time_model(candidate, models, longest)
        if may_use_exact() and models.model != TOKENS:
            candidate.model = models.model if candidate.is_known else None
        elif policy.may_use_tokens:
            candidate.model, candidate.tokens_turn = TOKENS, Claim(streams.tokens_turn).join()

    def _time_model(self, candidate: Candidate, models: ModelChooser, run: Run) -> Steps[None]:
        """On a sample, since a whole frame can take seconds."""
        if models.model not in (None, TOKENS):
            stopwatch, cost = Stopwatch(), heavy(MODELLING * MIN_BLOCK)
            size = yield from self._jobs.compute(cost, partial(models.try_out, run), stopwatch)
            candidate.stopwatch.seconds += stopwatch.seconds
            self._policy.exact.note(stopwatch.seconds, max(size, 1))

    def _describe(self, frame: HeldFrame, candidate: Candidate) -> Steps[list[Matched]]:
        """The inner bodies of the description, if there is one."""
        model, turn, size = candidate.model, candidate.tokens_turn, candidate.inflated.packed_size
        if model is None:
            return []
        assert self._inner is not None
        before, cost = candidate.stopwatch.seconds, (INFLATING if turn else MODELLING) * size
        describe = partial(describe_runs, model, candidate.inflated.runs)
        told = (yield from self._jobs.compute(heavy(cost), describe, candidate.stopwatch)) or b""
        if turn is None:
            self._inner.models.note_description(len(told), size)
            # Only a list of tokens is long enough to be worth caching.
            bodies = yield from self._match(frame, candidate, Encoder(0), told, UNCACHED)
        else:
            with turn:
                yield from turn.take()
                bodies = yield from self._match(frame, candidate, self._inner.tokens, told)
        effort = self._policy.exact if turn is None else self._policy.tokens
        effort.note(candidate.stopwatch.seconds - before, size)
        return bodies

    def _replace(
        self, frame: HeldFrame, candidate: Candidate, told: list[Matched], draft: Draft, new: int
    ) -> bool:
        """`new` is how much of the draft is plain bytes that need no block."""
        inflated, size, queue = candidate.inflated, len(draft.unpacking), self._sender.queue
        inner = InnerForm(candidate.plain, told)
        layout, room = replace(inflated.layout, model=candidate.model), frame.plain_size - size
        is_repairable = INNER_REPAIR in self._context.features and inner.keep_layout(
            layout, inflated.members, room
        )
        # A repair leaves those out. With tokens too it may be no smaller than the whole frame.
        stake = size - new if is_repairable and candidate.model != TOKENS else size
        stake *= not _is_vouched_for(candidate.offer)
        named = [name for body in (*candidate.plain, *told) for name in body.named]
        if not (stake <= queue.risk.available and queue.change_named(frame, named)):
            return False
        queue.risk.bet(frame, stake)
        frame.draft, frame.inner, frame.saved = draft, inner, ByteCounts(unpacking=frame.plain_size)
        return True


def _is_vouched_for(offer: OfferResult | None) -> bool:
    """Whether a frame names blocks that the peer has only just said it has. Those are no risk."""
    return offer is not None and offer.gain > 0


def _looks_smaller(frame: HeldFrame, streams: list[list[Matched]]) -> bool:
    """What is new in an inner stream costs about the same share of the frame, once compressed."""
    new = sum(
        sum(it.draft.literal_size for it in bodies) / max(sum(it.size for it in bodies), 1)
        for bodies in streams
    )
    return new * frame.plain_size < frame.draft.literal_size * 3 / 4


def _inner_draft(
    frame: HeldFrame,
    layout: Layout,
    features: Set[str],
    level: int,
    plain: list[Matched],
    told: list[Matched],
) -> tuple[Draft, int] | None:
    """With about how much of it is whole new segments. None unless it is smaller than the own."""
    own = frame.draft
    packed = [[memoryview(b"".join(it.draft.compress(level))) for it in x] for x in (plain, told)]
    unpacking = packed_unpacking(layout, features, *packed)
    if len(unpacking) >= sum(map(len, own.compress(DEFAULT_LEVEL))):
        return None
    new = sum(
        len(body) * sum(len(segment.data) for segment in it.new_segments()) // it.draft.literal_size
        for it, body in zip(plain, packed[0], strict=True)
        if it.draft.literal_size
    )
    steps = [literal_step(len(piece)) for piece in frame.pieces]
    return Draft(own.flags, own.digest, [*steps], unpacking=unpacking), new
