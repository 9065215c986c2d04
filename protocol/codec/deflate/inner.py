"""The two streams inside a stream: plain bytes, and descriptions. They share its peer's blocks.

Each frame closes their last blocks, so that between frames they hold nothing.
"""

from collections.abc import Iterator

from ...wire.limits import MAX_FRAME
from .. import kernel
from ..chunker import Chunker
from ..kernel import News, Space


def pieces(data: bytes) -> Iterator[tuple[memoryview, bool]]:
    """One for each inner body, and whether it is the last."""
    view = memoryview(data)
    for at in range(0, len(data), MAX_FRAME):
        yield view[at : at + MAX_FRAME], at + MAX_FRAME >= len(data)


def learn(space: Space, previous: int, data: bytes, news: list[News]) -> int:
    """Keep the blocks that an encoder makes of `data`. Returns the last one's name."""
    chunker = Chunker()
    for piece, is_last in pieces(data):
        segments = [it for it in chunker.cut(space, previous, piece, is_last) if it[3]]
        blocks = [
            (name, block, digest if len(part) == len(block) else None)
            for part, _, digest, block, name in segments
        ]
        names = [name for name, _, _ in blocks]
        added, stale, _, collisions = kernel.keep(space, blocks)
        news.append((added, stale, kernel.follow(space, previous, names), collisions))
        previous = names[-1] if names else previous
    return previous
