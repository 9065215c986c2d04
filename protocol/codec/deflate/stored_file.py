"""The inner streams of a file that is read from disk, for a cache that is being warmed."""

from ...wire.limits import KIB
from ...wire.unpacking import START, Model
from .finder import DeflateFinder
from .models import KNOWN, LEAST_SAMPLE, TOKENS, choose_model, describe_runs

READ_SIZE = 128 * KIB
"""Small enough that hardly any data grows past the limit for one read."""


class FileUnpacker:
    def __init__(self) -> None:
        self._finder = DeflateFinder()
        self._model: Model = KNOWN[0]

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """What a sender would cache of these bytes: plain ones, and perhaps their description."""
        contents = self._finder.feed(data)
        if not contents.is_worth_unpacking:
            return b"", b""
        runs = contents.runs()
        longest = max(runs, key=lambda it: len(it.data))
        if longest.member is START and len(longest.data) >= LEAST_SAMPLE:
            self._model = choose_model(longest, self._model)
        told = describe_runs(TOKENS, runs) if self._model == TOKENS else None
        return contents.plain(), told or b""
