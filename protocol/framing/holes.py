"""Bytes that interrupt deflate data are taken out of a frame, and put back.

Holes are listed as sizes in turn: of bytes to keep, and of bytes to take out. The rest is kept.
"""

from itertools import accumulate, pairwise

from ..buffers import Bytes


def take_out(data: Bytes, holes: list[int]) -> tuple[Bytes, bytes]:
    """What is kept, and the holes' bytes."""
    if not holes:
        return data, b""
    view = memoryview(data)
    pieces = [view[start:end] for start, end in pairwise([0, *accumulate(holes), len(data)])]
    return b"".join(pieces[::2]), b"".join(pieces[1::2])


def put_back(kept: Bytes, holes: list[int], hole_bytes: bytes) -> bytes:
    sources, pieces = [memoryview(kept), memoryview(hole_bytes)], []
    for turn, size in enumerate(holes):
        pieces.append(sources[turn % 2][:size])
        sources[turn % 2] = sources[turn % 2][size:]
    return b"".join([*pieces, sources[0]])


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
