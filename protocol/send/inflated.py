"""Decides, frame by frame, whether a stream's deflate data is looked into."""

from collections.abc import Iterable
from copy import deepcopy

from ..codec import kernel
from ..codec.deflate.finder import MemberFinder
from ..codec.deflate.unpacker import Unpacker, UnpackingJob
from ..codec.encoder import EncodeJob
from .sending import Sending


class StreamUnpacking:
    """It holds an unpacker only while that is allowed, since most streams never need one."""

    __slots__ = ("_context", "_sending", "_start", "_too_slow", "_unpacker", "looks_packed")

    def __init__(self, sending: Sending, start: int) -> None:
        self.looks_packed = False
        self._sending, self._context = sending, sending.context
        self._start = start
        self._unpacker: Unpacker | None = None
        self._too_slow = False

    @property
    def memory(self) -> int:
        return self._unpacker.memory if self._unpacker else 0

    @property
    def needs_every_frame(self) -> bool:
        """Inside a member, even a short one: the receiver would lose its place."""
        return self._unpacker is not None and self._unpacker.peer.follows

    @property
    def is_off(self) -> bool:
        return self._too_slow or self._sending.unpack.refusal is not None

    def job_type(self, holds_up: bool, has_room: bool) -> type[EncodeJob]:
        policy, unpacker = self._sending.unpack, self._unpacker
        self._too_slow |= unpacker is not None and not policy.allows(unpacker.learning, holds_up)
        if self.is_off or not has_room:
            self._unpacker = None
            return EncodeJob
        return UnpackingJob

    def prepare(self, job: EncodeJob, holds_up: bool) -> None:
        if isinstance(job, UnpackingJob):
            self._unpacker = self._unpacker or Unpacker(self._start)
            job.prepare(self._unpacker, self._sending.unpack, holds_up)

    def finder_for_scout(self) -> MemberFinder | None:
        """One that stands where the encoder does, if deflate data may be sent as plain bytes."""
        unpacker = self._unpacker
        if self.is_off:
            return None
        return deepcopy(unpacker.finder) if unpacker and unpacker.peer.follows else MemberFinder()

    def note_sent(self, size: int) -> None:
        policy = self._sending.unpack
        if self.looks_packed and self._unpacker is None:
            policy.counts[policy.refusal or ("fast_link" if self._too_slow else "too_large")] += (
                size
            )

    def note_repair(self, borrowed: Iterable[int]) -> None:
        """Of a frame that went as plain bytes. One absent block costs all of such a frame."""
        space = self._context.blocks.space()
        for name in borrowed:
            kernel.remove_block(space, name)
        if self._unpacker is not None:
            self._unpacker.peer.note_repair()

    def rest(self, is_short_of_room: bool) -> None:
        """For an idle stream. Without its unpacker, the rest of a member goes as it is."""
        if self._unpacker is not None and (is_short_of_room or not self._unpacker.is_alert):
            self._unpacker = None

    def close(self) -> None:
        self._unpacker = None
