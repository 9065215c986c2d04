"""The compressors that people use, and how to tell which one made some data."""

from ...wire.limits import KIB, MAX_DESCRIPTION, WINDOW
from ...wire.unpacking import START, Model
from .. import kernel
from ..kernel import CHROMIUM, GO, KLAUSPOST, LIBDEFLATE, NO_MATCHES, ZLIB
from .contents import Run
from .members import first_part

TOKENS: Model = (NO_MATCHES, 0, 0, 0, 0, 3, 0, 258)
"""For an unknown compressor. It lists every match, and that list is deduplicated instead."""

SAMPLE_SIZE, SAMPLE_PLAIN = 16 * KIB, 64 * KIB
"""Two windows of plain bytes. The search of level 9 can take a millisecond for each KiB of them."""
# Less tells too little about its compressor.
LEAST_SAMPLE = 4 * KIB
# About what a block's header takes, if it has to be given.
HEADER_SIZE = 150


def _zlib(family: int) -> dict[int, Model]:
    fast = {1: (4, 8, 4), 2: (8, 16, 5), 3: (32, 32, 6)}
    lazy = {
        4: (16, 4, 4, 16), 5: (32, 16, 8, 32), 6: (128, 16, 8, 128),
        7: (256, 32, 8, 128), 8: (1024, 128, 32, 258), 9: (4096, 258, 32, 258),
    }  # fmt: skip
    return {
        level: (family, chain, 0, 0, nice, 3, WINDOW, insert)
        for level, (chain, nice, insert) in fast.items()
    } | {level: (family, *search, 3, 4096, 258) for level, search in lazy.items()}


_ZLIB, _NODE = _zlib(ZLIB), _zlib(CHROMIUM)
_GO: dict[int, Model] = {
    level: (GO, chain, lazy, 258, nice, 4, 4096, 258)
    for level, chain, lazy, nice in (
        (4, 16, 4, 16),
        (5, 32, 16, 32),
        (6, 128, 16, 128),
        (9, 4096, 258, 258),
    )
}
_LIBDEFLATE: list[Model] = [(LIBDEFLATE, 35, 65, 0, 65, least, 8192, 258) for least in (3, 4)]
_PGZIP: Model = (KLAUSPOST, 0, 0, 0, 0, 4, 16 * KIB, 258)

_COMMON = _ZLIB[6], _GO[6], _PGZIP, _ZLIB[9], _NODE[9], _NODE[6]
KNOWN: list[Model] = list(
    dict.fromkeys((*_COMMON, *_ZLIB.values(), *_LIBDEFLATE, *_GO.values(), _NODE[1]))
)
"""The most common first."""


class ModelChooser:
    """Keeps track of which model suits a stream, since looking takes about as long as a frame."""

    __slots__ = ("_poor_frames", "model")

    def __init__(self) -> None:
        self.model: Model | None = None
        self._poor_frames = 0
        """For which the model was often wrong."""

    def must_look(self, run: Run, is_needed: bool) -> bool:
        """`run` is a frame's longest. With `is_needed`, that frame is to be rebuilt."""
        if self._is_another(run):
            return is_needed or len(run.data) >= LEAST_SAMPLE
        # The sample may have suited several. Look again, but ever more seldom.
        return is_needed and self._poor_frames.bit_count() == 1

    def look(self, run: Run, likely: Model) -> None:
        if self._is_another(run):
            self.model = choose_model(run, likely)
            return
        self._poor_frames += 1
        if (best := choose_model(run, None)) != TOKENS:
            self.model = best

    def try_out(self, run: Run) -> int:
        """Run the model on a sample, for the caller to time. Returns the sample's size."""
        assert self.model is not None
        describe_runs(self.model, [sample := _sample_of(run)])
        return len(sample.data)

    def note_description(self, size: int, described: int) -> None:
        self._poor_frames += size > 256 + described // 100

    def _is_another(self, run: Run) -> bool:
        return self.model is None or run.member is START


def choose_model(run: Run, likely: Model | None) -> Model:
    """The first that is nearly always right, trying `likely` first. With None, the best."""
    member, data, plain = _sample_of(run)
    best, least = TOKENS, HEADER_SIZE + len(data) // 4
    for model in dict.fromkeys([likely, *KNOWN]):
        if model is None or model == TOKENS:
            continue
        description = kernel.describe(model, *member, data, plain)
        if description is not None and len(description) < least:
            best, least = model, len(description)
            if likely is not None and least <= HEADER_SIZE:
                break
    return best


def describe_runs(model: Model, runs: list[Run]) -> bytes | None:
    out = bytearray()
    for member, data, plain in runs:
        description = kernel.describe(model, *member, data, plain)
        if description is None or len(out) + len(description) > MAX_DESCRIPTION:
            return None
        out += description
    return bytes(out)


def _sample_of(run: Run) -> Run:
    return first_part(run.member, run.data[:SAMPLE_SIZE], SAMPLE_PLAIN)[1]
