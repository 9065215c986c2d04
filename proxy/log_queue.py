"""Lines on their way to stderr. A thread writes them, so that a full pipe stalls nothing else."""

import os
import select
import sys
import threading
import time
from collections import deque

MAX_QUEUED = 1 << 20
"""Bytes. Lines that do not fit are dropped, and counted."""
FLUSH_TIMEOUT = 1.0
PATIENCE = 0.05
"""The longest that a caller waits for its line, so that a crash just after it does not lose it."""
WAITING_SHARE = 0.01
"""The most of all time that callers spend so, however slow the reader is."""
STDERR = 2


class LogQueue:
    def __init__(self, descriptor: int = STDERR) -> None:
        self.dropped = 0
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._patience, self._patience_at = PATIENCE, time.monotonic()
        self._changed = threading.Condition()
        self._writer: threading.Thread | None = None

    def put(self, line: str) -> bool:
        """False if the line was dropped."""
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
            if len(self._lines) == 1:
                self._wait_briefly()
        return True

    def flush(self, seconds: float = FLUSH_TIMEOUT) -> None:
        """Wait until all is written, or for so long."""
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, seconds)

    def _wait_briefly(self) -> None:
        began = time.monotonic()
        patience = min(self._patience + (began - self._patience_at) * WAITING_SHARE, PATIENCE)
        self.flush(max(patience, 0))
        self._patience_at = time.monotonic()
        self._patience = patience - (self._patience_at - began)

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
