"""The hints: which block has an anchor, and which came after a block. Any may be wrong or lost."""

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import KEYED_BELOW, unpacked

from .arena import Space
from .scan import MASK, MAX_ANCHORS


def put_hints(space: Space, anchors: Bytes, name: int, /) -> None:
    with space[0].lock:
        for anchor in unpacked(anchors):
            space[0].put_hint(anchor ^ space[1], name)


def get_hints(space: Space, anchors: Bytes, /) -> list[int]:
    """The name of a block for each of these anchors that has one. The block may be gone."""
    names = [space[0].hint(anchor ^ space[1]) for anchor in unpacked(anchors)]
    return [name for name in names if name is not None]


def successor(space: Space, name: int, /) -> int | None:
    """The name that followed `name` last time."""
    return space[0].hint(name ^ MASK ^ space[1])


def follow(space: Space, previous: int, names: list[int], /) -> list[tuple[int, int]]:
    """Note that these came in turn after `previous`. Returns the pairs that are news."""
    news = []
    with space[0].lock:
        for name in names:
            if successor(space, previous) != name:
                news.append((previous, name))
            space[0].put_hint(previous ^ MASK ^ space[1], name)
            previous = name
    return news


def successors(space: Space, names: list[int], /) -> dict[int, int]:
    return {name: after for name in names if (after := successor(space, name)) is not None}


def suggest_successors(space: Space, pairs: dict[int, int], /) -> None:
    """What memory knows already is newer than what a store says."""
    for name, after in pairs.items():
        if successor(space, name) is None:
            follow(space, name, [after])


def smallest_anchors(anchors: list[bytes], fewest: int, one_in: int, /) -> list[list[int]]:
    if one_in < 1:
        raise ValueError("the share is out of range")
    ordered = [sorted(unpacked(some)[:MAX_ANCHORS]) for some in anchors]
    chosen = [some[: max(fewest, len(some) // one_in)] for some in ordered]
    return [[anchor for anchor in some if anchor < KEYED_BELOW] for some in chosen]
