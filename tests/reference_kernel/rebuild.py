"""Checks a frame's steps, rebuilds its segments from them, and keeps their blocks."""

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import Added, CacheChanges, Received
from sendonce.protocol.wire.frame import Step, literal_step
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_FRAME, MAX_SEGMENTS, MAX_SOURCES

from .arena import PASSES_IF_LOADED, Space, add_block, find, learn, use
from .delta import measure, patch
from .likeness import liken
from .scan import scan


def survey(
    steps: list[Step], longest: int, is_answer: bool, /
) -> tuple[list[int], list[int], int, int, int]:
    """Raises ValueError unless the steps are well formed, and within the limits.

    Returns where each step's literals start, every name in the steps, the size of the literals and
    of all the segments but references, and the number of deltas.
    """
    starts, names = list[int](), list[int]()
    literal_size = known_size = 0
    for step in steps:
        starts.append(literal_size)
        if step is None and is_answer:
            continue
        names += _names_in(step)
        size, share = _sizes_of(step)
        literal_size, known_size = literal_size + share, known_size + size
        if size > longest or known_size > MAX_FRAME:
            raise ValueError("it describes too many bytes")
    return starts, names, literal_size, known_size, sum(isinstance(it, tuple) for it in steps)


def rebuild(
    space: Space, steps: list[Step], literals: memoryview, room: int, share: bool, /
) -> tuple[list[memoryview], list[bytes | None], int, int, list[int]]:
    """The first segments: up to one that cannot be rebuilt, or through one that passes `room`.

    Returns them, the digests that are known of them, the bytes that references and deltas saved,
    and the stale blocks. With `share`, a literal segment is a view of `literals` and not a copy.
    """
    if len(steps) > MAX_SEGMENTS:
        raise ValueError("too many segments")
    named = [_names_in(step) for step in steps]
    pieces, digests, stale = list[memoryview](), list[bytes | None](), list[int]()
    by_reference = by_delta = 0
    with space[0].lock:
        for step, names in zip(steps, named, strict=True):
            sources = [record for name in names if (record := find(space, name))]
            try:
                size = _sizes_of(step)[1]
                if len(sources) < len(names) or size > len(literals) or room < 0:
                    break
                if isinstance(step, tuple):
                    piece = memoryview(
                        patch(step[0], literals[:size], tuple(it.data for it in sources))
                    )
                    by_delta += len(piece) - size
                elif sources:
                    piece = memoryview(sources[0].data)
                    by_reference += len(piece)
                else:
                    piece = literals[:size] if share else memoryview(bytes(literals[:size]))
            except ValueError:
                break  # Our block of that name is shorter than the peer's.
            pieces.append(piece)
            digests.append(sources[0].digest if sources and isinstance(step, int) else None)
            literals, room = literals[size:], room - len(piece)
            for name in names:
                use(space, name, stale)
    return pieces, digests, by_reference, by_delta, stale


def keep(space: Space, blocks: list[Received], /) -> CacheChanges:
    if len(blocks) > MAX_SEGMENTS or any(len(block[1]) > MAX_BLOCK for block in blocks):
        raise ValueError("too many segments, or one larger than a block")
    added, stale, collisions = list[Added](), list[int](), 0
    with space[0].lock:
        for name, data, digest, *crossing in blocks:
            record = find(space, name)
            if record is not None and record.data == data:
                record.digest = digest or record.digest
                use(space, name, stale)
            else:
                collisions += record is not None
                space[0].misses += 1
                anchors = scan(data, 0)[1]
                likeness = liken(space, name, data, anchors, *crossing)
                added.append((name, data, anchors, digest, likeness))
                learn(space, name, data, anchors, digest)
    return CacheChanges(added, stale, [], collisions)


def load(space: Space, blocks: list[tuple[int, Bytes, bytes, float]], /) -> None:
    """Each is a name, bytes, anchors, and the time at which it counts as stored."""
    if len(blocks) > MAX_SEGMENTS or any(len(block[1]) > MAX_BLOCK for block in blocks):
        raise ValueError("too many segments, or one larger than a block")
    with space[0].lock:
        for name, data, anchors, stored_at in blocks:
            if find(space, name) is None:
                add_block((*space[:2], stored_at, *space[3:]), name, data, anchors)
            if (record := find(space, name)) is not None:
                record.passes = max(record.passes, PASSES_IF_LOADED)


def _names_in(step: Step) -> list[int]:
    if step is None:
        raise ValueError("a segment is left out")
    if isinstance(step, int):
        if literal_step(step) > MAX_FRAME:
            raise ValueError("it describes too many bytes")
        return [step] if step >= 0 else []
    if len(step[1]) > MAX_SOURCES:
        raise ValueError("too many sources")
    if any(name < 0 for name in step[1]):
        raise ValueError("it names blocks that it cannot")
    return step[1]


def _sizes_of(step: Step) -> tuple[int, int]:
    """Of its segment, if that can be told without the cache, and of its literals."""
    if isinstance(step, tuple):
        return measure(step[0])
    size = max(literal_step(step or 0), 0)
    return size, size
