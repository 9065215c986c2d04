"""The stages for a frame with a layout: make it from its plain bytes, or learn those from it.

A member of deflate data runs on from one frame into the next, so frames pass here in their order.
One that comes too early is left unfinished, and the pipeline tries it again later.

Deflating again is the slow part. If a layout says where its tracks end, the next frame is let in as
soon as this one has its plain bytes, and so several frames are deflated at once.
"""

from functools import partial

from ..budget import PoolShare
from ..buffers import Bytes
from ..codec.block import Block
from ..codec.body import Body
from ..codec.decoder import Rebuilt
from ..codec.deflate import inner
from ..codec.deflate.finder import MEMBER_COST
from ..codec.deflate.inner import InnerBytes
from ..codec.deflate.repacker import (
    Members,
    deflate_again,
    inflate_as_told,
    lacks_member,
    members_at_ends,
)
from ..codec.incoming import IncomingFrame, inner_starts
from ..codec.kernel import CacheChanges
from ..job_group import INFLATING, MODELLING, JobGroup, heavy
from ..jobs import Steps
from ..slots import Claim
from ..wire.frame import inner_place, names_in
from ..wire.hello import INNER_REPAIR
from ..wire.limits import MAX_REPAIRS, MAX_SEGMENTS
from ..wire.unpacking import Layout
from .rebuilding import with_blocks
from .receiving import Receiving

MOST_INNER_REPAIRS = MAX_REPAIRS - 2
"""That leaves one request for the whole frame, and one in case it then mismatches."""


class InflatedFrames:
    __slots__ = (
        "_context", "_held", "_is_lost", "_jobs", "_last_blocks", "_members", "_next_index",
        "_receiving",
    )  # fmt: skip

    def __init__(self, receiving: Receiving, jobs: JobGroup, start: int) -> None:
        self._receiving, self._context, self._jobs = receiving, receiving.context, jobs
        self._next_index = 0
        self._members = Members()
        self._is_lost = False
        """Whether the sender counts on members that are not here."""
        self._last_blocks = inner_starts(start)
        """Of plain bytes, and of tokens."""
        self._held = PoolShare(self._context.budget.received_open_blocks)

    def pass_by(self, frame: IncomingFrame) -> None:
        """For a frame with no layout, which ends every member."""
        if frame.index == self._next_index:
            self._go_on({})

    def remake(self, frame: IncomingFrame, own: Body, turn: Claim) -> Steps[bytes | Rebuilt]:
        """The frame's bytes, from its inner bodies. Or else, why they cannot be made now.

        It releases `turn` once the next frame may come here.
        """
        layout, members, jobs, size = own.layout, self._members, self._jobs, own.literal_size
        assert layout is not None
        is_early = frame.index > self._next_index
        lacks = any(lacks_member(it, members) for it in layout.tracks)
        # One that comes late was dropped, and its members have moved on.
        if frame.index < self._next_index or (lacks and (self._is_lost or not is_early)):
            return _lacking_all(own, [])
        with jobs.claim(self._context.slots.inflating) as slot:
            yield from slot.take(cost := heavy(INFLATING * size))
            # Even an early one, so that it asks now, and not a round trip after the one before it.
            decode = partial(self._decode, own, frame.inner_answers)
            plain, told = yield from with_blocks(self._receiving, jobs, own.names, cost, decode)
            if not (plain.is_right and told.is_right):
                return self._lacking(frame, own, plain.absent | told.absent)
            if is_early:
                return Rebuilt(is_early=True)
            self._last_blocks = plain.last_block, told.last_block
            if layout.ends:
                self._go_on(members_at_ends(layout, members, plain.data))
                turn.release()
            deflate = partial(deflate_again, layout, members, plain.data, told.data, size)
            made = yield from jobs.compute(heavy(MODELLING * size), deflate)
        if made is None:
            return _lacking_all(own, [])
        if not layout.ends:
            self._go_on(made[1])
        return made[0]

    def learn(self, frame: IncomingFrame, layout: Layout) -> Steps[bool]:
        """From a frame that is whole and right. False if it is too early."""
        if frame.index != self._next_index:
            return frame.index < self._next_index
        with self._jobs.claim(self._context.slots.inflating) as slot:
            yield from slot.take(cost := heavy(INFLATING * frame.size))
            work = partial(self._inflate_and_keep, layout, self._members, frame.in_order())
            learnt = yield from self._jobs.change_cache(cost, work)
        if learnt is None:
            self._go_on({})
            self._is_lost = True
        else:
            self._last_blocks, members = learnt
            self._go_on(members)
        return True

    def give_up(self) -> None:
        self._is_lost |= bool(self._members)
        self._members = {}
        self._held.hold(0)

    def _go_on(self, members: Members) -> None:
        self._next_index += 1
        self._members, self._is_lost = members, False
        if not self._held.try_hold(MEMBER_COST * len(members)):
            self.give_up()

    def _lacking(self, frame: IncomingFrame, own: Body, absent: dict[int, list[int]]) -> Rebuilt:
        names = [name for some in absent.values() for name in some]
        places, answers = set(absent), frame.inner_answers
        if places and len(answers) == MOST_INNER_REPAIRS - 1:
            # The cache has lost blocks since the last request, and could do so again. The whole
            # frame would then cross after its plain bytes, so this request leaves nothing to it.
            places |= _needing_blocks(own).difference(*[it.inner_places() for it in answers])
        may_ask = len(answers) < MOST_INNER_REPAIRS and 0 < len(places) <= MAX_SEGMENTS
        if may_ask and INNER_REPAIR in self._context.features:
            return Rebuilt(False, {place: [] for place in places}, names)
        return _lacking_all(own, names)

    def _decode(
        self, own: Body, answers: list[Body], found: dict[int, Block], changes: list[CacheChanges]
    ) -> tuple[InnerBytes, InnerBytes]:
        decode = partial(inner.decode, self._context.blocks.space(), own, answers)
        last_plain, last_tokens = self._last_blocks
        return (
            decode(range(own.plain_count), last_plain, found, changes),
            decode(range(own.plain_count, len(own.inner)), last_tokens, found, changes),
        )

    def _inflate_and_keep(
        self, layout: Layout, members: Members, data: list[Bytes], changes: list[CacheChanges]
    ) -> tuple[tuple[int, int], Members] | None:
        """Returns the last block of each inner stream, and the members that go on."""
        if (inflated := inflate_as_told(layout, members, b"".join(data))) is None:
            return None
        space, (last_plain, last_tokens) = self._context.blocks.space(), self._last_blocks
        last_plain = inner.learn(space, last_plain, inflated.plain, changes)
        last_tokens = inner.learn(space, last_tokens, inflated.tokens, changes)
        return (last_plain, last_tokens), inflated.members


def _needing_blocks(own: Body) -> set[int]:
    return {
        inner_place(number, place)
        for number, body in enumerate(own.inner)
        for place, step in enumerate(body.steps)
        if names_in(step)
    }


def _lacking_all(own: Body, names: list[int]) -> Rebuilt:
    """So that the frame is asked for as it is."""
    return Rebuilt(False, {place: [] for place in range(len(own.steps))}, names)
