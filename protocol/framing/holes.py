"""Bytes that interrupt deflate data are taken out of a frame, and put back.

Holes are listed as sizes in turn: of bytes to keep, and of bytes to take out. The rest is kept.
Where a frame mixes several bodies, each has a list of its own, in which the others are holes.
"""

from itertools import accumulate

from ..buffers import Bytes


def keep(data: Bytes, holes: list[int]) -> memoryview:
    view = memoryview(data)
    if not holes:
        return view
    return memoryview(b"".join([view[start:end] for start, end in _kept(holes, len(data))]))


def left_over(data: Bytes, all_holes: list[list[int]]) -> bytes:
    """The bytes that none of these lists keeps."""
    view, pieces, at = memoryview(data), [], 0
    for start, end in sorted(it for holes in all_holes for it in _kept(holes, len(data))):
        pieces.append(view[at:start])
        at = end
    return b"".join([*pieces, view[at:]])


def put_back(bodies: list[tuple[Bytes, list[int]]], hole_bytes: bytes, size: int) -> bytes:
    """A frame of that size, from what each list of holes kept, and from what was left over."""
    placed = list[tuple[int, memoryview]]()
    for data, holes in bodies:
        rest = memoryview(data)
        for start, end in _kept(holes, size):
            placed.append((start, rest[: end - start]))
            rest = rest[end - start :]
    rest, pieces, at = memoryview(hole_bytes), list[Bytes](), 0
    for start, piece in sorted(placed, key=lambda it: it[0]):
        gap = max(start - at, 0)
        pieces += rest[:gap], piece
        rest, at = rest[gap:], start + len(piece)
    return b"".join([*pieces, rest])


def merge(outer: list[int], inner: list[int]) -> list[int]:
    """One list for both. `inner` has holes in the bytes that `outer` keeps."""
    if not (outer and inner):
        return outer or inner
    # Each is placed among the bytes that `outer` keeps, where an outer hole has no width.
    placed = [(at, at, size) for at, size in zip(accumulate(outer[::2]), outer[1::2], strict=True)]
    bounds = list(accumulate(inner))
    placed += zip(bounds[::2], bounds[1::2], inner[1::2], strict=True)
    holes, at = list[int](), 0
    for start, end, size in sorted(placed):
        if holes and start <= at:
            holes[-1] += size
        else:
            holes += start - at, size
        at = max(at, end)
    return holes


def _kept(holes: list[int], size: int) -> list[tuple[int, int]]:
    """Where each stretch that is kept starts and ends."""
    bounds = [0, *accumulate(holes), size]
    return [it for it in zip(bounds[::2], bounds[1::2], strict=True) if it[0] < it[1]]
