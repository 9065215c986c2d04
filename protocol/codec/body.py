"""A frame's body in both directions: drafted and compressed, or parsed and checked."""

from dataclasses import dataclass, field

import msgspec

from ..buffers import Bytes
from ..errors import ProtocolError
from ..wire.frame import (
    ANSWER,
    DIGEST_SIZE,
    HEADER,
    PACKED_LITERALS,
    PACKED_RECIPE,
    UNCACHED,
    Step,
    literal_step,
    pack_recipe,
    unpack_recipe,
)
from ..wire.limits import MAX_BLOCK, MAX_FRAME, MAX_RECIPE, MAX_REFERENCES
from . import kernel
from .compression import Compressor, decompress

# What a step, and each name in a delta, cost once parsed: far more than on the link.
STEP_COST = 512
SOURCE_COST = 128


@dataclass(slots=True)
class Draft:
    """A body before compression."""

    flags: int = 0
    digest: bytes = bytes(DIGEST_SIZE)
    steps: list[Step] = field(default_factory=list)
    literals: list[bytes] = field(default_factory=list)
    literal_size: int = 0
    compressible: bool = False

    def add(self, step: Step, literals: bytes = b"") -> None:
        self.steps.append(step)
        if literals:
            self.literals.append(literals)
            self.literal_size += len(literals)

    def compress(self, compressor: Compressor, level: int) -> list[bytes]:
        """The body, in pieces: its head, then its literals. Safe on another thread."""
        flags, recipe, literals = self.flags, pack_recipe(self.steps), self.literals
        if packed := compressor.compress([recipe], len(recipe), level):
            flags, recipe = flags | PACKED_RECIPE, packed
        if self.compressible and (
            packed := compressor.compress(literals, self.literal_size, level)
        ):
            flags, literals = flags | PACKED_LITERALS, [packed]
        return [HEADER.pack(flags, self.digest, len(recipe)) + recipe, *literals]


class Body:
    """A body as it arrived, checked against every limit. Its literals are unpacked on demand."""

    __slots__ = ("_literals", "_shares", "digest", "flags", "head_size", "memory", "names", "steps")

    def __init__(self, data: Bytes) -> None:
        if len(data) < HEADER.size:
            raise ProtocolError("a frame is shorter than its header")
        self.flags: int
        self.digest: bytes
        self.flags, self.digest, recipe_size = HEADER.unpack_from(data)
        view, end = memoryview(data), HEADER.size + recipe_size
        if end > len(data):
            raise ProtocolError("a frame's recipe runs past its end")
        recipe: Bytes = view[HEADER.size : end]
        if self.flags & PACKED_RECIPE:
            recipe = decompress(recipe, MAX_RECIPE)
        self.memory = len(data) + len(recipe)
        """The memory that it holds."""
        self.head_size, self._literals = end, view[end:]
        self._shares: list[int] = []
        self.names: set[int] = set()
        """The blocks that the recipe refers to."""
        try:
            self.steps: list[Step] = unpack_recipe(recipe)
            self._survey()
        except (msgspec.DecodeError, ValueError) as error:
            raise ProtocolError(f"a frame's recipe is malformed: {error}") from None

    def _survey(self) -> None:
        longest, known_size = MAX_FRAME if self.flags & UNCACHED else MAX_BLOCK, 0
        self.memory += STEP_COST * len(self.steps)
        for step in self.steps:
            size = share = 0
            if step is None:
                if not self.flags & ANSWER:
                    raise ValueError("a segment is left out")
            elif not isinstance(step, int):
                size, share = kernel.measure(step[0])
                self.names.update(step[1])
                self.memory += SOURCE_COST * len(step[1])
            elif step < 0:
                size = share = literal_step(step)
            else:
                self.names.add(step)
            known_size += size
            if size > longest or known_size > MAX_FRAME:
                raise ValueError("it describes too many bytes")
            self._shares.append(share)
        if self.names and (self.flags & (UNCACHED | ANSWER) or min(self.names) < 0):
            raise ValueError("it names blocks that it cannot")
        if len(self.names) > MAX_REFERENCES:
            raise ValueError(f"it names more than {MAX_REFERENCES} blocks")

    @property
    def literal_size(self) -> int:
        return sum(self._shares)

    @property
    def packed_size(self) -> int:
        return len(self._literals)

    def literals(self) -> list[memoryview]:
        """Each step's share of the literals."""
        data, size = self._literals, self.literal_size
        if self.flags & PACKED_LITERALS:
            data = memoryview(decompress(data, size))
        if len(data) != size:
            raise ProtocolError(f"a frame has {len(data)} literal bytes, and needs {size}")
        shares, at = [], 0
        for share in self._shares:
            shares.append(data[at : at + share])
            at += share
        return shares
