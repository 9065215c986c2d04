"""The stages for a frame with a layout: make it from its plain bytes, or learn those from it.

A member of deflate data runs on from one frame into the next, so frames pass here in their order.
One that comes too early is left unfinished, and the pipeline tries it again later.
"""

from functools import partial

from ..budget import PoolShare
from ..buffers import Bytes
from ..codec import kernel
from ..codec.block import Block
from ..codec.body import Body
from ..codec.decoder import Rebuilt
from ..codec.deflate import inner
from ..codec.deflate.finder import MEMBER_COST
from ..codec.deflate.repacker import InnerBytes, decode_inner, deflate_again, inflate_as_told
from ..codec.incoming import IncomingFrame, inner_starts
from ..codec.kernel import CacheChanges
from ..job_group import INFLATING, MODELLING, JobGroup, heavy
from ..jobs import Steps
from ..wire.unpacking import Layout, Member
from .rebuilding import with_blocks
from .receiving import Receiving


class InflatedFrames:
    __slots__ = (
        "_context", "_held", "_is_lost", "_jobs", "_last_plain", "_last_tokens", "_member",
        "_next_index", "_receiving",
    )  # fmt: skip

    def __init__(self, receiving: Receiving, jobs: JobGroup, start: int) -> None:
        self._receiving, self._context, self._jobs = receiving, receiving.context, jobs
        self._next_index = 0
        self._member: Member | None = None
        self._is_lost = False
        """Whether the sender counts on a member that is not here."""
        self._last_plain, self._last_tokens = inner_starts(start)
        self._held = PoolShare(self._context.budget.received_open_blocks)

    def pass_by(self, frame: IncomingFrame) -> None:
        """For a frame with no layout, which ends any member."""
        if frame.index == self._next_index:
            self._go_on(None)

    def remake(self, frame: IncomingFrame, own: Body) -> Steps[bytes | Rebuilt]:
        """The frame's bytes, from its inner bodies. Or else, why they cannot be made now."""
        assert own.layout is not None
        receiving, jobs, size = self._receiving, self._jobs, own.literal_size
        all_absent: dict[int, list[int]] = {place: [] for place in range(len(own.steps))}
        if frame.index > self._next_index:
            absent = yield from with_blocks(receiving, jobs, own.names, 0, partial(self._lack, own))
            # Then it is asked for at once, and not a round trip after the frame before it.
            is_hopeless = self._is_lost or 2 * len(absent) > len(own.names)
            return Rebuilt(False, all_absent, absent) if is_hopeless else Rebuilt(is_early=True)
        if frame.index < self._next_index:
            return Rebuilt(False, all_absent)  # It was dropped, and its member has moved on.
        with jobs.claim(self._context.slots.inflating) as slot:
            yield from slot.take(cost := heavy(INFLATING * size))
            decode = partial(self._decode, own)
            plain, told = yield from with_blocks(receiving, jobs, own.names, cost, decode)
            if not (plain.is_right and told.is_right):
                return Rebuilt(False, all_absent, plain.absent + told.absent)
            deflate = partial(deflate_again, own.layout, self._member, plain.data, told.data)
            made = yield from jobs.compute(heavy(MODELLING * size), deflate)
        if made is None or len(made[0]) != size:
            return Rebuilt(False, all_absent)
        self._last_plain, self._last_tokens = plain.last_block, told.last_block
        self._go_on(made[1])
        return made[0]

    def learn(self, frame: IncomingFrame, layout: Layout) -> Steps[bool]:
        """From a frame that is whole and right. False if it is too early."""
        if frame.index != self._next_index:
            return frame.index < self._next_index
        with self._jobs.claim(self._context.slots.inflating) as slot:
            yield from slot.take(cost := heavy(INFLATING * frame.size))
            work = partial(self._inflate_and_keep, layout, self._member, frame.in_order())
            learnt = yield from self._jobs.change_cache(cost, work)
        if learnt is None:
            self._go_on(None)
            self._is_lost = True
        else:
            self._last_plain, self._last_tokens, member = learnt
            self._go_on(member)
        return True

    def give_up(self) -> None:
        self._is_lost |= self._member is not None
        self._member = None
        self._held.hold(0)

    def _go_on(self, member: Member | None) -> None:
        self._next_index += 1
        self._member, self._is_lost = member, False
        if not self._held.try_hold(MEMBER_COST * (member is not None)):
            self.give_up()

    def _lack(self, own: Body, found: dict[int, Block], _: list[CacheChanges]) -> list[int]:
        absent = kernel.lacking(self._context.blocks.space(), list(own.names), False)
        return [name for name in absent if name not in found]

    def _decode(
        self, own: Body, found: dict[int, Block], changes: list[CacheChanges]
    ) -> tuple[InnerBytes, InnerBytes]:
        space = self._context.blocks.space()
        return (
            decode_inner(space, own.inner_plain, self._last_plain, found, changes),
            decode_inner(space, own.inner_description, self._last_tokens, found, changes),
        )

    def _inflate_and_keep(
        self, layout: Layout, member: Member | None, data: list[Bytes], changes: list[CacheChanges]
    ) -> tuple[int, int, Member | None] | None:
        """Returns the last block of each inner stream, and the member that goes on."""
        if (inflated := inflate_as_told(layout, member, b"".join(data))) is None:
            return None
        space, (plain, tokens, after) = self._context.blocks.space(), inflated
        last_plain = inner.learn(space, self._last_plain, plain, changes)
        return last_plain, inner.learn(space, self._last_tokens, tokens, changes), after
