"""The C module. Any thread may call any function, and those that take long release the GIL.

Arguments that are out of bounds raise ValueError.
"""

from typing import Any

from ...buffers import Bytes
from ...wire.frame import Step
from ...wire.unpacking import Model, Place
from .values import (
    Arena,
    Copy,
    Guess,
    Parsed,
    Piece,
    Position,
    Received,
    Segment,
    Sighting,
    Signed,
    Space,
)

# Buffers

def blank(size: int, /) -> bytearray:
    """A buffer that is not cleared, so the caller fills it before it reads."""

# Blocks and deltas

def scan_method() -> str:
    """How `scan` works on this processor: "ssse3" or "portable"."""

def scan(data: Bytes, start: int, vector: bool = True, /) -> tuple[int, bytes]:
    """Looks at the block that begins `data`, from byte `start` on.

    Returns its length, or 0 if it does not end within `data`, and the anchors that were passed.
    """

def match(
    target: Bytes, sources: tuple[Bytes, ...], offset: int, /
) -> tuple[bytes, bytes, bytes, int, int]:
    """Describes `target`, which probably lines up with `offset` in the sources laid end to end.

    Returns the ops, the literals, the numbers of the sources that the ops copy from, and the source
    and offset with which the end of the target lines up.
    """

def measure(ops: Bytes, /) -> tuple[int, int]:
    """How many bytes the ops describe, and how many of those are literals."""

def patch(ops: Bytes, literals: Bytes, sources: tuple[Bytes, ...], /) -> bytes:
    """The bytes that `match` described."""

def rebase(target: Bytes, ops: Bytes, source_ops: Bytes, /) -> tuple[bytes, bytes]:
    """`ops` make `target` from one source, which `source_ops` make from a base.

    Returns ops and literals that make `target` from that base, whose bytes it does not need.
    """

# The arena

def new_arena(size: int, /) -> Arena:
    """An empty arena that takes `size` bytes at most, its tables included."""

def arena_counts(arena: Arena, /) -> tuple[int, int, int, int]:
    """Bytes in use, hits, misses and evictions."""

def take_sightings(arena: Arena, below: int, /) -> list[Sighting]:
    """Those since the last call. From now on, it samples the blocks whose keys are below this."""

def get_block(space: Space, name: int, /) -> tuple[bytes, bytes] | None:
    """A copy of the block's bytes and anchors. This does not count as a use."""

def add_block(space: Space, name: int, data: Bytes, anchors: Bytes, /) -> None:
    """Adds a block, in place of any other of that name."""

def remove_block(space: Space, name: int, /) -> None:
    """Removes the block, if it is there."""

def set_stored_at(space: Space, name: int, /) -> None:
    """The block counts as stored at the first of the space's two times."""

def let_pass(space: Space, name: int, /) -> None:
    """The block is not worth keeping for long, and goes before those that are."""

def lacking(space: Space, names: list[int], spare: bool, /) -> list[int]:
    """The names that are absent. With `spare`, the rest outlast blocks that are merely in use."""

def block_names(space: Space, /) -> list[int]:
    """The names of this peer's blocks, the oldest first."""

# Hints

def put_hints(space: Space, anchors: Bytes, name: int, /) -> None:
    """Notes that the block of this name has these anchors."""

def get_hints(space: Space, anchors: Bytes, /) -> list[int]:
    """The name of a block for each of these anchors that has one. The block may be gone."""

def successor(space: Space, name: int, /) -> int | None:
    """The name that followed `name` last time."""

def follow(space: Space, previous: int, names: list[int], /) -> list[tuple[int, int]]:
    """Notes that these came in turn after `previous`. Returns the pairs that were not known."""

def successors(space: Space, names: list[int], /) -> dict[int, int]:
    """`successor`, for those of these names that have one."""

def suggest_successors(space: Space, pairs: dict[int, int], /) -> None:
    """Notes each pair, unless its first name has a successor already."""

def guess_sources(space: Space, course: list[int | bytes], is_new: bool, /) -> Guess:
    """Which blocks a frame will need, by the hints alone. They may be absent.

    `course` has the name of each segment that is a known block, and the anchors of any other.
    """

def smallest_anchors(anchors: list[bytes], fewest: int, one_in: int, /) -> list[list[int]]:
    """Of each block's anchors, the `fewest` smallest, or one in `one_in` if that is more.

    Those that are not below KEYED_BELOW are left out.
    """

# The stages of a frame

def cut(space: Space, previous: int, data: memoryview, /) -> tuple[list[Piece], bool]:
    """Cuts `data` into blocks, and recognises those that the arena has.

    `data` starts a block, which follows `previous`. The flag says that the last block is open.
    """

def encode(
    space: Space,
    position: Position,
    segments: list[Segment],
    most_literals: int,
    withheld: tuple[int, ...],
    /,
) -> tuple[Any, ...]:
    """Turns segments into references, deltas and literals, and keeps the blocks that they end.

    It takes segments until they have `most_literals`, and treats the `withheld` blocks as absent.
    Returns the fields of `Encoded`, which `encode_segments` names.
    """

def survey(
    steps: list[Step], longest: int, is_answer: bool, /
) -> tuple[list[int], list[int], int, int, int]:
    """Raises ValueError unless the steps are well formed, and within the limits.

    Returns where each step's literals start, every name in the steps, the size of the literals and
    of all the segments but references, and the number of deltas.
    """

def rebuild(
    space: Space, steps: list[Step], literals: memoryview, room: int, share: bool, /
) -> tuple[list[memoryview], list[bytes | None], int, int, list[int]]:
    """The first segments: up to one that cannot be rebuilt, or through one that passes `room`.

    Returns them, the digests that are known of them, the bytes that references and deltas saved,
    and the stale blocks. With `share`, a literal segment is a view of `literals` and not a copy.
    """

def keep(space: Space, blocks: list[Received], /) -> tuple[Any, ...]:
    """Keeps blocks that were received.

    Returns the fields of `CacheChanges`, which `keep_blocks` names.
    """

def load(space: Space, blocks: list[tuple[int, Bytes, bytes, float]], /) -> None:
    """Adds those of a store's blocks that are absent.

    Each is a name, bytes, anchors, and the time at which it counts as stored. All then outlast
    blocks that are in use, but not those that `lacking` has spared.
    """

# A store's records

def parse_records(records: list[Bytes], /) -> Parsed:
    """A body is a block, or a delta's ops and literals. It is compressed if it is short."""

# Signatures

def sign(block: Bytes, /) -> bytes:
    """The signatures of the block's pieces, end to end."""

def find_signed(targets: list[Bytes], blocks: list[Signed], /) -> list[list[Copy]]:
    """For each target, the stretches that these blocks probably hold, in order."""

# Deflate data

def find_signature(data: Bytes, start: int, /) -> int:
    """The first place where a gzip, zip or zlib header could start, or else the size."""

def inflate(
    place: Place, window: Bytes, data: Bytes, most: int, /
) -> tuple[int, Place | None, bytes, int]:
    """Returns a status, the place afterwards, the plain bytes, and how much of `data` it took.

    It is FULL once it has `most` bytes, which its last token may pass. BAD data gives nothing.
    """

def describe(
    model: Model, place: Place, window: Bytes, data: Bytes, plain: Bytes, /
) -> bytes | None:
    """What `redeflate` needs to make `data` from `plain`. `data` is all that `inflate` took.

    None if the data is not what `plain` came from, is unusual, or needs too long a description.
    """

def redeflate(
    model: Model, place: Place, window: Bytes, plain: Bytes, description: Bytes, size: int, /
) -> tuple[bytes, Place | None, int, int]:
    """`size` bytes, the place afterwards, and how much it took of `plain` and of `description`."""
