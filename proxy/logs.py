"""Log lines on stderr, for people or as JSON. No message can break its line."""

import json
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from logging.handlers import BufferingHandler

from .log_queue import LogQueue

MAX_MESSAGE = 4000
MAX_QUOTE = 200

queue = LogQueue()

_COLOURS = {logging.DEBUG: 2, logging.WARNING: 33, logging.ERROR: 31, logging.CRITICAL: 31}


def configure(level: str, format: str) -> None:
    """Send every log record to stderr. A second call replaces the first, as a reload needs."""
    handler = _Handler()
    colour = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    handler.setFormatter(_JsonFormatter() if format == "json" else _TextFormatter(colour))
    root = logging.getLogger()
    for old in [each for each in root.handlers if isinstance(each, _Handler)]:
        root.removeHandler(old)
    root.addHandler(handler)
    ours = logging.getLevelNamesMapping()[level.upper()]
    logging.getLogger("sendonce").setLevel(ours)
    # Libraries log URLs and headers at the lower levels, and those can hold secrets.
    root.setLevel(max(ours, logging.WARNING))
    logging.captureWarnings(True)
    # The first traceback imports modules, which fails if the trouble is that no file can be opened.
    traceback.format_exception(Exception())


@contextmanager
def held() -> Iterator[None]:
    """Keep our records back while the settings that say how to log are being read."""
    ours, waiting = logging.getLogger("sendonce"), BufferingHandler(capacity=1000)
    ours.addHandler(waiting)
    ours.propagate = False
    try:
        yield
    finally:
        ours.removeHandler(waiting)
        ours.propagate = True
        for record in waiting.buffer:
            if ours.isEnabledFor(record.levelno):
                ours.handle(record)
        waiting.close()


def last_words(message: str) -> None:
    """Say why the process ends: as a record if a program reads the logs, or else as a bare line."""
    if any(isinstance(each.formatter, _JsonFormatter) for each in logging.getLogger().handlers):
        logging.getLogger(__name__).error("%s", message)
    else:
        queue.put(f"sendonce: {printable(message[:MAX_MESSAGE])}")
    queue.flush()


def printable(text: str) -> str:
    """`text` with line breaks, terminal escapes and direction overrides spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: str, *secrets: str | None) -> str:
    """What another program said, fit for a log line. It may have repeated a secret of ours."""
    for secret in filter(None, secrets):
        text = text.replace(secret, "[secret]")
    return f'"{printable(text[:MAX_QUOTE])}"'


def _message(record: logging.LogRecord) -> str:
    message = record.getMessage()
    return message if len(message) <= MAX_MESSAGE else message[:MAX_MESSAGE] + "..."


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._owned_up_to = queue.dropped

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self.format(record)
        except Exception as error:
            line = self._own_line(f"a record of {record.name} cannot be shown: {type(error)}")
        if (dropped := queue.dropped) > self._owned_up_to:
            count = dropped - self._owned_up_to
            note = self._own_line(f"{count} log lines were dropped, since stderr was not read")
            line = f"{note}\n{line}"
        if queue.put(line):
            self._owned_up_to = dropped

    def flush(self) -> None:
        """The logging module calls this as the process exits."""
        queue.flush()

    def _own_line(self, message: str) -> str:
        return self.format(logging.LogRecord(__name__, logging.WARNING, "", 0, message, (), None))


class _TextFormatter(logging.Formatter):
    def __init__(self, colour: bool) -> None:
        super().__init__()
        self._colour = colour

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname:<7}"
        if self._colour and record.levelno in _COLOURS:
            level = f"\x1b[{_COLOURS[record.levelno]}m{level}\x1b[0m"
        lines = [f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {level} "]
        lines[0] += printable(_message(record))
        if record.exc_info:
            # The margin keeps an exception's own text from passing for a record.
            trace = self.formatException(record.exc_info)
            lines += [f"    | {printable(line)}" for line in trace.split("\n")]
        return "\n".join(lines)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _message(record),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class Throttle:
    """Warnings that others can provoke at will: each once a period, and few lines in all."""

    LINES = 20

    def __init__(self, logger: logging.Logger, period: float = 10.0) -> None:
        self._logger = logger
        self._period = period
        self._period_ends = 0.0
        self._said: set[str] = set()
        self._unsaid = 0

    def warning(self, template: str, *values: object) -> None:
        if (now := time.monotonic()) >= self._period_ends:
            self._period_ends = now + self._period
            self._said.clear()
        line = template % values
        if line in self._said or len(self._said) >= self.LINES:
            self._unsaid += 1
            return
        self._said.add(line)
        others = f" ({self._unsaid} earlier failures not shown)" if self._unsaid else ""
        self._unsaid = 0
        self._logger.warning("%s%s", line, others)
