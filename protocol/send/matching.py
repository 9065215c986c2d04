"""The stages that fetch and match: for a frame, and again for the plain bytes inside one."""

from functools import partial
from itertools import chain

from ..codec import kernel
from ..codec.compression import may_shrink
from ..codec.encoder import Cut, Encoder, Matched, as_it_is
from ..job_group import QUICK, JobGroup, Stopwatch
from ..jobs import Fetch, Steps
from ..offers.result import OfferResult
from ..wire.limits import MAX_FRAME
from .sending import Sending

SIGNED_COST = 8
"""Of rolling over a literal byte, in search of the pieces that the peer has signed."""
COMPARED_AT_ONCE = 16
"""Bytes of a known block that cost as much as one of any other."""


class Matcher:
    __slots__ = ("_context", "_jobs", "_sending")

    def __init__(self, sending: Sending, jobs: JobGroup) -> None:
        self._sending, self._context = sending, sending.context
        self._jobs = jobs

    def fetch_and_match(
        self,
        encoder: Encoder,
        cut: Cut,
        index: int,
        most_literals: int = MAX_FRAME,
        withheld: tuple[int, ...] = (),
        stopwatch: Stopwatch | None = None,
    ) -> Steps[Matched]:
        """Before it next waits, the caller must tell the queue which blocks this has added."""
        jobs, blocks, size = self._jobs, self._context.blocks, cut.size
        if not cut.segments:
            return (yield from jobs.compute(size, partial(as_it_is, cut, index)))
        with jobs.claim(self._context.slots.fetching) as fetching:
            if blocks.layered:
                # With too many frames under way, the blocks of one would push out another's.
                if size > QUICK:
                    yield from fetching.take(size)
                wants = encoder.wants(blocks.space(), cut)
                if (first := next(wants, None)) or blocks.congested:
                    yield from fetching.take(size)
                    yield Fetch(blocks, chain([first] if first else [], wants))
            space = blocks.space()
            match = partial(encoder.match, space, cut, index, most_literals, withheld)
            cost = size if size <= QUICK else _cost_of_matching(space, cut)
            turn = self._sending.matching
            return (yield from jobs.change_cache(cost, match, stopwatch, turn, is_brief=True))

    def improve(self, matched: Matched, offer: OfferResult | None, compress: bool) -> Steps[None]:
        """Use the blocks that only the peer has, and see if the rest is worth compressing."""
        draft = matched.draft
        if offer is not None and offer.signed and matched.segments:
            improve = partial(offer.improve, matched)
            yield from self._jobs.compute(SIGNED_COST * draft.literal_size, improve)
        draft.compressible = compress and may_shrink(draft.literals, draft.literal_size)


def _cost_of_matching(space: kernel.Space, cut: Cut) -> int:
    """A repeat is only compared, which takes less time than handing it to a worker."""
    absent = set(kernel.lacking(space, [it.name for it in cut.segments], False))
    unknown = sum([len(it.data) for it in cut.segments if it.name in absent])
    return unknown + (cut.size - unknown) // COMPARED_AT_ONCE
