"""A value built from files, and built again when one of them changes."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path

from ..errors import SettingsError

log = logging.getLogger(__name__)

_Stamp = tuple[int, ...] | None


class Watched[T]:
    """`build` reads the files itself, and raises SettingsError if they are bad."""

    def __init__(self, paths: Iterable[Path], build: Callable[[], T]) -> None:
        self._paths = tuple(dict.fromkeys(paths))
        self._build = build
        # Stamps come before the read, so that a write during it is seen next time.
        self._loaded = self._stamps()
        self._reported: list[_Stamp] | None = None
        self.current = build()

    def refresh(self) -> bool:
        """Say whether `current` was replaced. With nothing changed, this costs a stat a file."""
        stamps = self._stamps()
        if stamps == self._loaded:
            return False
        try:
            self.current = self._build()
        except SettingsError as error:
            # Tried again at each refresh: the fault may be ours, such as no free descriptor.
            if stamps != self._reported:
                self._reported = stamps
                log.warning("keeping the credentials loaded earlier: %s", error)
            return False
        changed = zip(self._paths, self._loaded, stamps, strict=True)
        log.info("reloaded %s", ", ".join(str(path) for path, old, new in changed if old != new))
        self._loaded, self._reported = stamps, None
        return True

    def _stamps(self) -> list[_Stamp]:
        return [_stamp(path) for path in self._paths]


def _stamp(path: Path) -> _Stamp:
    try:
        found = path.stat()  # Follows symlinks, so a swapped one shows as another inode.
    except OSError:
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
