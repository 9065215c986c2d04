"""Frames too short to shrink, such as keystrokes and small requests.

They are ordinary frames of one literal. Making and checking them here skips the codec's
bookkeeping, which would be most of their delay.
"""

from blake3 import blake3

from ..buffers import Bytes
from ..wire.frame import CONTINUES, HEADER, UNCACHED, frame_digest, literal_step, pack_recipe
from .compression import MIN_COMPRESSED

MAX_SHORT = MIN_COMPRESSED - 1

_RECIPES = [pack_recipe([literal_step(size)]) for size in range(MAX_SHORT + 1)]
_SIZES = {HEADER.size + len(_RECIPES[size]) + size: size for size in range(1, MAX_SHORT + 1)}
_FLAGS = (0, CONTINUES, UNCACHED)


def short_body(index: int, flags: int, data: Bytes) -> bytes:
    recipe, digest = _RECIPES[len(data)], frame_digest(index, flags, (blake3(data).digest(),))
    return HEADER.pack(flags, digest, len(recipe)) + recipe + data


def short_literal(index: int, body: Bytes) -> bytes | None:
    """The plain bytes, if this is such a frame and its digest is right."""
    size = _SIZES.get(len(body))
    if size is None or body[0] not in _FLAGS:
        return None
    data = bytes(body[-size:])
    return data if short_body(index, body[0], data) == bytes(body) else None
