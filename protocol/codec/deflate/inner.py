"""The two streams inside a stream: plain bytes, and descriptions. They share its peer's blocks.

Each frame closes their last blocks, so that between frames they hold nothing. Any thread may run
these functions.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...buffers import Bytes
from ...wire.frame import inner_place
from ...wire.limits import MAX_FRAME
from .. import kernel
from ..block import Block
from ..body import Body
from ..chunker import Chunker
from ..decoder import Decoder, Rebuilder
from ..incoming import IncomingFrame
from ..kernel import CacheChanges, Space


class InnerBytes(NamedTuple):
    """What some inner bodies stand for."""

    data: memoryview
    """Of no use unless it `is_right`."""
    last_block: int
    is_right: bool
    absent: dict[int, list[int]]
    """The absent blocks of each segment that has any, by its place in a repair."""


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
        blocks: list[kernel.Received] = [
            (it.name, it.block, it.digest if len(it.data) == len(it.block) else None)
            for it in segments
        ]
        names = [it.name for it in segments]
        kept = kernel.keep_blocks(space, blocks)
        changes.append(kept._replace(followed=kernel.follow(space, previous, names)))
        previous = names[-1] if names else previous
    return previous


def decode(
    space: Space,
    frame: Body,
    answers: Sequence[Body],
    numbers: range,
    previous: int,
    found: dict[int, Block],
    changes: list[CacheChanges],
) -> InnerBytes:
    """The frame's inner bodies of these numbers. `previous` is the last block of their stream."""
    decoder, parts, is_right = Decoder(previous), list[Bytes](), True
    absent = dict[int, list[int]]()
    for index, number in enumerate(numbers):
        body = frame.inner[number]
        inner = IncomingFrame(index, body.flags, body)
        # It goes on after a fault, so that one repair can name all that is missing.
        rebuilder = Rebuilder(
            space, inner, decoder.open_block if is_right else None, found, changes
        )
        for source in [it.inner[number] for it in answers] or [body]:
            rebuilt = rebuilder.run(source)
        absent |= {inner_place(number, place): names for place, names in rebuilt.absent.items()}
        if is_right := is_right and rebuilt.is_right:
            if learnt := decoder.learn(inner, space):
                changes.append(learnt)
            parts += inner.in_order()
    return InnerBytes(memoryview(b"".join(parts)), decoder.previous, is_right, absent)
