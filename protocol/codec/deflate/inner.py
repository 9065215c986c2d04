"""The two streams inside a stream: plain bytes, and descriptions. They share its peer's blocks.

Each frame closes their last blocks, so that between frames they hold nothing.
"""

from collections.abc import Iterator

from ...wire.limits import MAX_FRAME
from .. import kernel
from ..chunker import Chunker
from ..kernel import CacheChanges, Space


def pieces(data: bytes) -> Iterator[tuple[memoryview, bool]]:
    """One for each inner body, and whether it is the last."""
    view = memoryview(data)
    for at in range(0, len(data), MAX_FRAME):
        yield view[at : at + MAX_FRAME], at + MAX_FRAME >= len(data)


def learn(space: Space, previous: int, data: bytes, changes: list[CacheChanges]) -> int:
    """Keep the blocks that an encoder makes of `data`. Returns the last one's name."""
    chunker = Chunker(previous)
    for piece, is_last in pieces(data):
        segments = [it for it in chunker.cut(space, piece, is_last) if it.block]
        blocks = [
            (it.name, it.block, it.digest if len(it.data) == len(it.block) else None)
            for it in segments
        ]
        names = [it.name for it in segments]
        kept = kernel.keep_blocks(space, blocks)
        changes.append(kept._replace(followed=kernel.follow(space, previous, names)))
        previous = names[-1] if names else previous
    return previous
