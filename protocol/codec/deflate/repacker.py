"""The receiver's side: it makes deflate data from plain bytes, or inflates it to learn them.

Whatever goes wrong here costs at most a repair, since the frame's digest has the last word. These
functions change nothing but the arena, so any thread may run them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...buffers import Bytes
from ...framing.holes import put_back, take_out
from ...wire.limits import MAX_PLAIN
from ...wire.unpacking import START, Layout, Member
from .. import kernel
from ..block import Block
from ..body import Body
from ..decoder import Decoder, Rebuilder
from ..incoming import IncomingFrame
from ..kernel import CacheChanges, Space
from .members import Run, slid
from .models import TOKENS, describe_runs


class InnerBytes(NamedTuple):
    """What some inner bodies stand for."""

    data: memoryview
    last_block: int
    absent: list[int]
    """Blocks that they need. If there are any, `data` is of no use."""
    is_right: bool


def decode_inner(
    space: Space,
    bodies: Sequence[Body],
    previous: int,
    found: dict[int, Block],
    changes: list[CacheChanges],
) -> InnerBytes:
    """`previous` is the last block of their inner stream."""
    decoder, pieces = Decoder(previous), list[Bytes]()
    for index, body in enumerate(bodies):
        frame = IncomingFrame(index, body.flags, body)
        rebuilt = Rebuilder(space, frame, decoder.open_block, found, changes).run(body)
        if not rebuilt.is_right:
            return InnerBytes(memoryview(b""), previous, rebuilt.absent_names, False)
        if learnt := decoder.learn(frame, space):
            changes.append(learnt)
        pieces += frame.in_order()
    return InnerBytes(memoryview(b"".join(pieces)), decoder.previous, [], True)


def deflate_again(
    layout: Layout, member: Member | None, plain: memoryview, description: memoryview
) -> tuple[bytes, Member | None] | None:
    """The frame's bytes and the member that goes on after it, or None if they cannot be made."""
    assert layout.model is not None
    pieces, after = list[Bytes](), None
    try:
        for size, after in _spans(layout, member):
            if after is None:
                data, covered = plain[:size].tobytes(), size
            else:
                data, place, covered, used = kernel.redeflate(
                    layout.model, *after, plain, description, size
                )
                after = None if place is None else (place, slid(after[1], plain[:covered]))
                description = description[used:]
            pieces.append(data)
            plain = plain[covered:]
    except ValueError:
        return None
    return put_back(b"".join(pieces), layout.holes, layout.hole_bytes), after


def inflate_as_told(
    layout: Layout, member: Member | None, data: bytes
) -> tuple[bytes, bytes, Member | None] | None:
    """A frame's plain bytes, any tokens, and the member after it. None if the layout is wrong."""
    after = member if layout.spans == [0] else None
    kept, room = memoryview(take_out(data, layout.holes)[0]), MAX_PLAIN
    pieces, runs = list[Bytes](), list[Run]()
    try:
        for size, after in _spans(layout, member):
            span, kept = kept[:size], kept[size:]
            if after is None:
                pieces.append(span)
                continue
            status, place, plain, used = kernel.inflate(*after, span, max(room, 0))
            if status not in (kernel.NEEDS_MORE, kernel.ENDED) or used != size:
                return None
            runs.append(Run(after, span, plain))
            pieces.append(plain)
            room -= len(plain)
            after = None if place is None else (place, slid(after[1], plain))
        tokens = describe_runs(TOKENS, runs) if layout.model == TOKENS else None
    except ValueError:
        return None
    return b"".join(pieces), tokens or b"", after


def _spans(layout: Layout, member: Member | None) -> Iterator[tuple[int, Member | None]]:
    """Each size, and for a run, the member before it. Raises ValueError if that is lost."""
    first, *rest = layout.spans
    if first:
        if (member := layout.resume or member) is None:
            raise ValueError("its member is lost")
        yield first, member
    for turn, size in enumerate(rest):
        yield size, START if turn % 2 else None
