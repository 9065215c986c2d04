"""Lines on their way to stderr. A thread writes them, so that a full pipe stalls nothing else."""

import os
import select
import sys
import threading
from collections import deque

MAX_QUEUED = 1 << 20
"""Bytes. Lines that do not fit are dropped, and counted."""
FLUSH_TIMEOUT = 1.0
STDERR = 2


class LogQueue:
    def __init__(self, descriptor: int = STDERR) -> None:
        self.dropped = 0
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._writer: threading.Thread | None = None

    def put(self, line: str) -> bool:
        """Never waits for the reader. False if the line was dropped."""
        encoding = getattr(sys.stderr, "encoding", None) or "utf-8"
        data = f"{line}\n".encode(encoding, "backslashreplace")
        with self._changed:
            if self._size + len(data) > MAX_QUEUED:
                self.dropped += 1
                return False
            self._lines.append(data)
            self._size += len(data)
            self._changed.notify_all()
            if self._writer is None:
                self._writer = threading.Thread(target=self._run, name="log", daemon=True)
                self._writer.start()
        return True

    def flush(self, seconds: float = FLUSH_TIMEOUT) -> None:
        """Wait until all is written, or for so long."""
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, seconds)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
            written = self._write(self._lines[0])
            with self._changed:
                self._size -= len(self._lines.popleft())
                self.dropped += not written
                self._changed.notify_all()

    def _write(self, data: bytes) -> bool:
        """Not through sys.stderr, whose lock a stuck write would still hold at the exit."""
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:  # Whoever shares the pipe has made it non-blocking.
                select.select([], [self._descriptor], [])
            except OSError:
                return False
        return True
