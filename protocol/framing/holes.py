"""Bytes that interrupt deflate data are taken out of a frame, and put back."""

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
