"""A frame that went as plain bytes, from then until it is acknowledged.

Those bytes are several times the frame's size, so they are not kept. If the peer lacks some, the
frame is inflated again, and only the missing segments are sent.
"""

from dataclasses import dataclass
from itertools import accumulate

from msgspec.structs import replace

from ..buffers import Bytes
from ..codec.body import Draft
from ..codec.deflate.finder import MEMBER_COST
from ..codec.deflate.repacker import inflate_as_told
from ..codec.deflate.unpacker import LEVEL
from ..codec.encoder import Matched
from ..wire.frame import ANSWER, UNCACHED, inner_place, literal_step, names_in
from ..wire.unpacking import Layout, Member, Unpacking, pack_unpacking

SEGMENT_COST, NAME_COST, SIZE_COST = 256, 40, 40


@dataclass(slots=True)
class _Segment:
    start: int
    """Among the plain bytes, and then the tokens."""
    size: int
    borrowed: list[int]
    """The blocks that it names, and that its frame does not bring."""


class InnerForm:
    __slots__ = ("_layout", "_plain_count", "_segments", "_step_counts")

    def __init__(self, plain: list[Matched], description: list[Matched]) -> None:
        self._layout: Layout | None = None
        bodies, self._plain_count = [*plain, *description], len(plain)
        self._step_counts = [len(it.pieces) for it in bodies]
        own = {segment.name for body in bodies for segment in body.segments}
        starts = accumulate((len(piece) for body in bodies for piece in body.pieces), initial=0)
        self._segments = {
            inner_place(number, place): _Segment(
                next(starts), len(piece), [name for name in names_in(step) if name not in own]
            )
            for number, body in enumerate(bodies)
            if not body.draft.flags & UNCACHED
            for place, (piece, step) in enumerate(zip(body.pieces, body.draft.steps, strict=True))
        }

    @property
    def memory(self) -> int:
        memory = sum(SEGMENT_COST + NAME_COST * len(it.borrowed) for it in self._segments.values())
        if (layout := self._layout) is not None:
            members = sum(it.resume is not None for it in layout.tracks)
            memory += SIZE_COST * layout.size_count + MEMBER_COST * members
        return memory

    def keep_layout(self, layout: Layout, members: list[Member | None], room: int) -> bool:
        """So that it can answer for single segments. False if that takes more than `room`."""
        pairs = zip(layout.tracks, members, strict=True)
        self._layout = Layout([replace(it, resume=member) for it, member in pairs], layout.model)
        if self.memory > room:
            self._layout = None
        return self._layout is not None

    def can_answer(self, places: list[int]) -> bool:
        return self._layout is not None and all(it in self._segments for it in places)

    def doubtful_blocks(self, places: list[int]) -> set[int]:
        """Those that the peer may lack, if it asks for these places."""
        asked = [self._segments[it] for it in places if it in self._segments]
        return {name for it in asked or self._segments.values() for name in it.borrowed}

    def answer(self, pieces: list[Bytes], places: list[int]) -> Draft | None:
        """On a worker. `pieces` are the frame's. None if those would be no larger."""
        assert self._layout is not None
        inflated = inflate_as_told(self._layout, {}, data := b"".join(pieces))
        assert inflated is not None
        whole, wanted, bodies = memoryview(inflated.plain + inflated.tokens), set(places), []
        for number, count in enumerate(self._step_counts):
            draft = Draft(ANSWER, compressible=True)
            for place in range(inner_place(number, 0), inner_place(number, count)):
                if place in wanted:
                    it = self._segments[place]
                    draft.add(literal_step(it.size), whole[it.start : it.start + it.size])
                else:
                    draft.add(None)
            bodies.append(memoryview(b"".join(draft.compress(LEVEL))))
        plain, description = bodies[: self._plain_count], bodies[self._plain_count :]
        unpacking = pack_unpacking(Unpacking(False, b"", plain, description))
        return Draft(ANSWER, unpacking=unpacking) if len(unpacking) < len(data) else None
