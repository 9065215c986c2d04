"""The stages that fetch a body's blocks, and rebuild a frame's bytes from them."""

from collections.abc import Callable, Collection
from functools import partial

from ..codec.block import Block, Want
from ..codec.body import Body
from ..codec.decoder import Rebuilder, Rebuilt
from ..codec.incoming import IncomingFrame
from ..codec.kernel import CacheChanges
from ..job_group import QUICK, JobGroup
from ..jobs import Fetch, Steps
from ..wire.limits import KIB
from .receiving import Receiving

STEP_COST = 24 * KIB
"""A reference does not say how long its block is."""
BRIEF_RECIPE = 32 * KIB
"""A longer one can have so many ops that a short frame takes long to rebuild."""

type Work[T] = Callable[[dict[int, Block], list[CacheChanges]], T]
"""It is given the blocks that were fetched, and lists what it changes in the cache."""


def with_blocks[T](
    receiving: Receiving,
    jobs: JobGroup,
    names: Collection[int],
    cost: int,
    work: Work[T],
    *,
    is_brief: bool = False,
) -> Steps[T]:
    """Run `work` once the store has given those of these blocks that memory lacks."""
    context, blocks, found = receiving.context, receiving.context.blocks, dict[int, Block]()
    with jobs.claim(context.slots.fetching) as fetching:
        if blocks.layered:
            # With too many frames under way, the blocks of one would push out another's.
            if cost > QUICK:
                yield from fetching.take(cost)
            if (absent := blocks.lacks(list(names))) or blocks.congested:
                yield from fetching.take(cost)
                found = yield Fetch(blocks, iter([Want(absent, [], b"")]))
        return (yield from jobs.change_cache(cost, partial(work, found), is_brief=is_brief))


def rebuild(
    receiving: Receiving,
    jobs: JobGroup,
    frame: IncomingFrame,
    body: Body,
    open_block: bytearray | None,
    literals: bytes | None = None,
) -> Steps[Rebuilt]:
    """As much of the frame as `body` allows. `literals` are in place of the body's own."""
    assert frame.body is not None
    blocks = receiving.context.blocks

    def work(found: dict[int, Block], changes: list[CacheChanges]) -> Rebuilt:
        return Rebuilder(blocks.space(), frame, open_block, found, changes).run(body, literals)

    names = () if frame.body.inner else frame.body.names
    cost = max(body.known_size, STEP_COST * len(frame.body.steps))
    is_brief = frame.body.recipe_size <= BRIEF_RECIPE
    return (yield from with_blocks(receiving, jobs, names, cost, work, is_brief=is_brief))
