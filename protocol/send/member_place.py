"""Keeps a stream's place in the deflate members that it is sending.

A member can only be inflated from its start. So every frame must pass through here, even one that
crosses as it is. Such a frame's blocks join a backlog, and are inflated only if a later frame of
the member is wanted. When that would take too much time or memory, the place is given up, and the
rest of the member crosses as it is.
"""

from copy import deepcopy
from functools import partial

from ..budget import PoolShare
from ..buffers import Bytes
from ..codec.deflate.finder import DeflateFinder
from ..codec.deflate.unpacker import Unpacker
from ..codec.encoder import Matched
from ..job_group import INFLATING, JobGroup
from ..jobs import Steps
from ..wire.frame import UNCACHED
from ..wire.limits import MIB, MIN_BLOCK
from .sending import Sending

MOST_CATCHING_UP = 256 * MIB
"""Plain bytes, for one frame."""
CAUGHT_UP_AT_ONCE = 16
"""Blocks."""


class MemberPlace:
    __slots__ = ("_context", "_held", "_jobs", "_policy", "unpacker")

    def __init__(self, sending: Sending, jobs: JobGroup) -> None:
        self.unpacker = Unpacker()
        self._context, self._policy, self._jobs = sending.context, sending.unpack, jobs
        self._held = PoolShare(self._context.budget.sent_open_blocks)

    @property
    def is_inside(self) -> bool:
        """It then needs every frame, even a short one."""
        return self.unpacker.memory > 0

    @property
    def is_followed(self) -> bool:
        """Whether the peer holds a member of this stream's."""
        return bool(self.unpacker.peer.followed)

    def note_short_frame(self, data: Bytes) -> None:
        self.unpacker.finder.skip([data])

    def copy_finder(self) -> DeflateFinder:
        return DeflateFinder() if self.unpacker.backlog else deepcopy(self.unpacker.finder)

    def skip(self, matched: Matched) -> None:
        """A frame with no deflate data. Having no layout, it makes the peer forget every member."""
        unpacker = self.unpacker
        unpacker.peer.followed.clear()
        if matched.pieces:
            if unpacker.backlog:
                self._give_up()
            unpacker.finder.skip(matched.pieces)
        if matched.draft.flags & UNCACHED:
            unpacker.finder.forget()
        self.hold_memory()

    def pass_over(self, matched: Matched) -> Steps[None]:
        """A frame that may have deflate data, and crosses as it is."""
        unpacker = self.unpacker
        unpacker.peer.followed.clear()
        unpacker.backlog.add(matched.segments)
        if unpacker.is_far_behind and not self._policy.may_inflate:
            self._give_up()
        yield from self.catch_up(only_while_far=True)
        self.hold_memory()

    def catch_up(self, only_while_far: bool = False) -> Steps[None]:
        unpacker, room = self.unpacker, MOST_CATCHING_UP
        while unpacker.is_far_behind if only_while_far else unpacker.backlog:
            work = partial(unpacker.catch_up, self._context.blocks.space(), CAUGHT_UP_AT_ONCE)
            room -= yield from self._jobs.inflate(INFLATING * CAUGHT_UP_AT_ONCE * MIN_BLOCK, work)
            if room < 0:
                self._give_up()

    def hold_memory(self) -> None:
        if not self._held.try_hold(self.unpacker.memory):
            self._policy.counts["too_large"] += self.unpacker.frame_size
            self._give_up()
            self._held.hold(0)

    def rest(self) -> None:
        """For an idle stream."""
        if self._held.pool.free < self._held.pool.used:
            self._give_up()
            self.hold_memory()

    def close(self) -> None:
        self.unpacker = Unpacker()
        self._held.hold(0)

    def _give_up(self) -> None:
        self.unpacker.give_up(self._context.blocks.space())
