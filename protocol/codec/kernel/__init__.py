"""The byte-by-byte work, in C.

`_native.pyi` lists the functions, and `values.py` says what they take and return. To learn how one
works, read its plain Python version in tests/reference_kernel/.
"""

from . import _native
from ._native import *  # noqa: F403
from .values import *  # noqa: F403
from .values import CacheChanges, Encoded, Position, Received, Segment, Space

# The C module returns bare tuples. These two give names to the long ones.


def encode_segments(
    space: Space,
    position: Position,
    segments: list[Segment],
    most_literals: int,
    withheld: tuple[int, ...],
) -> Encoded:
    after, *rest, changes = _native.encode(space, position, segments, most_literals, withheld)
    return Encoded._make((Position._make(after), *rest, CacheChanges._make(changes)))


def keep_blocks(space: Space, blocks: list[Received]) -> CacheChanges:
    return CacheChanges._make(_native.keep(space, blocks))
