"""A frame's body in both directions: drafted and compressed, or parsed and checked."""

import struct
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from itertools import pairwise

import msgspec

from ..buffers import Bytes
from ..errors import ProtocolError
from ..wire.frame import (
    ANSWER,
    DIGEST_SIZE,
    HAS_UNPACKING,
    HEADER,
    PACKED_LITERALS,
    PACKED_RECIPE,
    UNCACHED,
    UNPACKING_LENGTH,
    Step,
    inner_place,
    pack_recipe,
    unpack_recipe,
)
from ..wire.hello import INNER_REPAIR, UNPACK
from ..wire.limits import MAX_BLOCK, MAX_FRAME, MAX_LAYOUT, MAX_RECIPE, MAX_REFERENCES
from ..wire.unpacking import Layout, unpack_layout, unpack_unpacking
from . import kernel
from .compression import compress, decompress

# What a step, and each name in a delta, cost once parsed: far more than on the link.
STEP_COST = 512
SOURCE_COST = 128
SIZE_COST = 40


@dataclass(slots=True)
class Draft:
    """A body before compression."""

    flags: int = 0
    digest: bytes = bytes(DIGEST_SIZE)
    steps: list[Step] = field(default_factory=list)
    literals: list[Bytes] = field(default_factory=list)
    literal_size: int = 0
    compressible: bool = False
    unpacking: bytes = b""

    def add(self, step: Step, literals: Bytes = b"") -> None:
        self.steps.append(step)
        if literals:
            self.literals.append(literals)
            self.literal_size += len(literals)

    def literals_by_step(self) -> list[Bytes]:
        starts = [*kernel.survey(self.steps, MAX_BLOCK, False)[0], self.literal_size]
        whole = memoryview(b"".join(self.literals))
        return [whole[start:end] for start, end in pairwise(starts)]

    def compress(self, level: int) -> list[Bytes]:
        """The body, in pieces: its head, then its literals. Safe on another thread."""
        flags, recipe, literals = self.flags, pack_recipe(self.steps), self.literals
        if packed := compress([recipe], len(recipe), level):
            flags, recipe = flags | PACKED_RECIPE, packed
        if self.compressible and (packed := compress(literals, self.literal_size, level)):
            flags, literals = flags | PACKED_LITERALS, [packed]
        if not self.unpacking:
            return [HEADER.pack(flags, self.digest, len(recipe)) + recipe, *literals]
        head = HEADER.pack(flags, self.digest, len(recipe) | HAS_UNPACKING) + recipe
        return [head + UNPACKING_LENGTH.pack(len(self.unpacking)) + self.unpacking, *literals]


class Body:
    """A body as it arrived, checked against every limit. Its literals are unpacked on demand."""

    __slots__ = (
        "_literals", "deltas", "digest", "flags", "head_size", "inner", "known_size", "layout",
        "literal_size", "memory", "names", "plain_count", "recipe_size", "starts", "steps",
    )  # fmt: skip

    def __init__(self, data: Bytes, features: Set[str] = frozenset()) -> None:
        if len(data) < HEADER.size:
            raise ProtocolError("a frame is shorter than its header")
        self.flags: int
        self.digest: bytes
        self.flags, self.digest, recipe_size = HEADER.unpack_from(data)
        unpacks = recipe_size >= HAS_UNPACKING and UNPACK in features
        view, end = memoryview(data), HEADER.size + recipe_size - unpacks * HAS_UNPACKING
        if end > len(data):
            raise ProtocolError("a frame's recipe runs past its end")
        recipe: Bytes = view[HEADER.size : end]
        if self.flags & PACKED_RECIPE:
            recipe = decompress(recipe, MAX_RECIPE)
        self.head_size, self._literals, self.recipe_size = end, view[end:], len(recipe)
        longest = MAX_FRAME if self.flags & UNCACHED else MAX_BLOCK
        try:
            self.steps: list[Step] = unpack_recipe(recipe)
            self.starts, names, self.literal_size, self.known_size, self.deltas = kernel.survey(
                self.steps, longest, self.flags & ANSWER != 0
            )
            self.names = set(names)
            """The blocks that the recipe refers to."""
            if names and self.flags & (UNCACHED | ANSWER):
                raise ValueError("it names blocks that it cannot")
            if len(self.names) > MAX_REFERENCES:
                raise ValueError(f"it names more than {MAX_REFERENCES} blocks")
        except (msgspec.DecodeError, ValueError) as error:
            raise ProtocolError(f"a frame's recipe is malformed: {error}") from None
        parsed = STEP_COST * len(self.steps) + SOURCE_COST * len(names)
        self.memory = len(data) + len(recipe) + parsed
        """The memory that it holds."""
        self.layout: Layout | None = None
        self.inner: Sequence[Body] = ()
        """With these, the frame's literals are made from plain bytes and their description."""
        self.plain_count = 0
        """How many of them are of plain bytes. Those come first."""
        if unpacks:
            try:
                self._read_unpacking(features)
            except (msgspec.DecodeError, ValueError, RecursionError, struct.error) as error:
                raise ProtocolError(f"a frame's unpacking is malformed: {error}") from None

    def _read_unpacking(self, features: Set[str]) -> None:
        end = UNPACKING_LENGTH.size + UNPACKING_LENGTH.unpack_from(self._literals)[0]
        barred = UNCACHED if INNER_REPAIR in features else UNCACHED | ANSWER
        if end > len(self._literals) or self.flags & barred:
            raise ValueError("it runs past the end, or its body can have none")
        unpacking = unpack_unpacking(self._literals[UNPACKING_LENGTH.size : end])
        self.head_size, self._literals = self.head_size + end, self._literals[end:]
        if unpacking.plain:
            self.inner = list(map(Body, (*unpacking.plain, *unpacking.description)))
            self.plain_count = len(unpacking.plain)
        if not self.flags & ANSWER:
            packed = unpacking.layout
            self._read_layout(
                decompress(packed, MAX_LAYOUT) if unpacking.is_packed else packed, features
            )
        for body in self.inner:
            if (body.flags ^ self.flags) & ANSWER:
                raise ValueError("an inner body is an answer, or should be")
            self.names |= body.names
            self.memory += body.memory

    def _read_layout(self, data: Bytes, features: Set[str]) -> None:
        self.layout = layout = unpack_layout(data, features)
        if not layout.is_within_limits:
            raise ValueError("its layout passes a limit, or has a hole with no size")
        self.memory += len(data) + SIZE_COST * layout.size_count + STEP_COST * len(layout.tracks)
        fits = layout.kept_size + len(layout.hole_bytes) == self.literal_size
        if self.inner and (self.names or self._literals or layout.model is None or not fits):
            raise ValueError("its inner bodies do not fit the frame")

    def fits(self, frame: Body) -> bool:
        """Whether this answer has a step for each segment of the frame, or of its inner bodies."""
        if not self.inner:
            return len(self.steps) == len(frame.steps)
        return [len(it.steps) for it in self.inner] == [len(it.steps) for it in frame.inner]

    def inner_places(self) -> set[int]:
        """Those for which this answer has bytes."""
        return {
            inner_place(number, place)
            for number, body in enumerate(self.inner)
            for place, step in enumerate(body.steps)
            if step is not None
        }

    @property
    def packed_size(self) -> int:
        return len(self._literals)

    def literals_of(self, place: int) -> slice:
        """Where one step's lie among them all."""
        is_last = place + 1 == len(self.starts)
        return slice(self.starts[place], self.literal_size if is_last else self.starts[place + 1])

    def literals(self) -> memoryview:
        """All of them. `starts` says where each step's begin."""
        data, size = self._literals, self.literal_size
        if self.flags & PACKED_LITERALS:
            data = memoryview(decompress(data, size))
        if len(data) != size:
            raise ProtocolError(f"a frame has {len(data)} literal bytes, and needs {size}")
        return data
