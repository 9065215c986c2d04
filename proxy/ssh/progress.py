"""The line on a terminal that says how a run is going, and the one that sums it up."""

import asyncio
import os
import re
import time
from contextlib import suppress

from ..settings.units import rounded_size
from .bootstrap import FarRequest
from .half import Half
from .process import STDERR, STDOUT, say, write_all

INTERVAL = 0.5
FIRST_STEP, STEP = 1 << 20, 64 << 10
"""Bytes between redrawings. A trickle, as from `tail -f`, is usually on its way to the terminal."""

_HAS_OWN_METER = re.compile(r"\S*(rsync --server|scp -|git[- ](upload|receive)-)")


class Progress:
    def __init__(self, half: Half, request: FarRequest) -> None:
        self._half = half
        self._began = time.monotonic()
        has_own_meter = request.subsystem or _HAS_OWN_METER.match(request.command)
        self._is_live = bool(request.verbose) and os.isatty(STDERR) and not has_own_meter
        self._output_is_shown = os.isatty(STDOUT)
        self._due_at_size = FIRST_STEP
        self._is_drawn = False

    def start(self) -> None:
        if self._is_live:
            if self._output_is_shown:
                self._half.outlet.before_output = self._stop
            asyncio.get_running_loop().call_later(INTERVAL, self._draw)

    def clear(self) -> None:
        if self._is_drawn:
            self._is_drawn = False
            _write("\r\x1b[K")

    def sum_up(self) -> None:
        # A command's last line may lack its line break, and must not be written over.
        if self._output_is_shown and not self._half.outlet.is_at_line_start:
            _write("\n")
        say(self._figures())

    def _stop(self) -> None:
        """The terminal is the command's from now on."""
        self.clear()
        self._is_live = False

    def _draw(self) -> None:
        if not self._is_live:
            return
        asyncio.get_running_loop().call_later(INTERVAL, self._draw)
        with suppress(OSError):
            if self._size >= self._due_at_size and os.tcgetpgrp(STDERR) == os.getpgrp():
                width = os.get_terminal_size(STDERR).columns or 80
                # The cursor stays at the end, so whatever else is printed follows legibly.
                _write(f"\r{f'sendonce: {self._figures()}  '[: width - 1]}\x1b[K")
                self._due_at_size, self._is_drawn = self._size + STEP, True

    @property
    def _size(self) -> int:
        return self._half.inlet.size + self._half.outlet.size

    def _figures(self) -> str:
        stats, seconds = self._half.session.stats, time.monotonic() - self._began
        crossed = stats.link_sent + stats.link_received
        text = f"{rounded_size(self._size)} crossed as {rounded_size(crossed)} in {seconds:.1f} s"
        saved = 1000 * (self._size - crossed) // max(self._size, 1)
        return f"{text}, {saved / 10:g}% saved" if saved > 0 else text


def _write(text: str) -> None:
    with suppress(OSError):
        write_all(STDERR, text.encode())
