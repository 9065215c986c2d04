"""What the demo shows: a table that grows above a progress bar, then a summary."""

import io
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from rich import box
from rich.console import Console, Group
from rich.filesize import decimal
from rich.live import Live
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TransferSpeedColumn
from rich.table import Column, Table
from rich.text import Text

from ..logs import printable
from .files import Item
from .transfer import Figures, Result

_COLOURS = {"reference": "green", "delta": "cyan", "compression": "magenta", "unpacking": "blue"}
_LINK_COLOUR = "yellow"
_ASCII_LINES = box.Box(str(box.HORIZONTALS).replace("─", "-"), ascii=True)
_BAR_WIDTH = 20
_WIDTH_FOR_BARS = 110
_LIVE_ROWS = 10
_SKIPS_SHOWN = 10


class Report:
    def __init__(self) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # In a pipe there is no edge to fold long names at.
        self._console = Console(highlight=False, width=None if sys.stdout.isatty() else 4096)
        self.results: list[Result] = []
        self._skipped: list[str] = []

    def say(self, text: str = "", style: str = "") -> None:
        self._console.print(Text(printable(text), style))

    def skip(self, name: str, reason: str) -> None:
        self._skipped.append(f"Skipped {name}: {reason}.")

    @contextmanager
    def waiting(self, what: str) -> Iterator[None]:
        with self._console.status(Text(what, "dim")):
            yield

    @contextmanager
    def sending(self, item: Item) -> Iterator[Callable[[int], None]]:
        """Show progress under the latest rows. Yields a function that takes a count of bytes."""
        if not self._console.is_interactive:
            yield lambda count: None
            return
        name = Column(max_width=30, no_wrap=True)
        progress = Progress(
            TextColumn(" {task.description}", markup=False, table_column=name),
            BarColumn(),
            DownloadColumn(),
            TransferSpeedColumn(),
            console=self._console,
        )
        task = progress.add_task(printable(item.label), total=item.size)
        view = Group(self._table(self.results[-_LIVE_ROWS:]), progress)
        with Live(view, console=self._console, transient=True, refresh_per_second=15):
            yield partial(progress.advance, task)

    def summarize(self) -> None:
        if self.results:
            self._print_results()
        for line in self._skipped[:_SKIPS_SHOWN]:
            self.say(line, "yellow")
        if (more := len(self._skipped) - _SKIPS_SHOWN) > 0:
            self.say(f"Skipped {more:,} more.", "yellow")

    def compare(self, rows: Sequence[tuple[Result, Result]], speed: str) -> None:
        """Each item as it went with --unpack always, and by default at that speed."""
        table = self._empty_table()
        for way in ("with always", f"by default, {speed}"):
            table.add_column(
                f"On the link\n{way}", style=_LINK_COLOUR, justify="right", no_wrap=True
            )
            table.add_column("Ratio", style="bold", justify="right", no_wrap=True)
        for always, default in rows:
            words = [printable(always.label), decimal(always.figures.plain)]
            for figures in (always.figures, default.figures):
                words += decimal(figures.link), _ratio(figures)
            table.add_row(*map(Text, words))
        self.say()
        self._console.print(table)

    def _print_results(self) -> None:
        total = sum((result.figures for result in self.results), Figures())
        table = self._table(self.results)
        if len(self.results) > 1:
            table.add_section()
            table.add_row(*self._cells("Total", total), style="bold")
        self._console.print(table)
        self.say()
        seconds = sum(result.seconds for result in self.results)
        outcome = f"{decimal(total.plain)} crossed as {decimal(total.link)}"
        if total.link < total.plain:
            outcome += f", {_share(total.plain - total.link, total.plain)} less,"
        self.say(f"{outcome} in {seconds:.1f} s. Every byte arrived intact.", "bold")

    def _empty_table(self) -> Table:
        lines = _ASCII_LINES if self._console.options.ascii_only else box.HORIZONTALS
        table = Table(box=lines, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        table.border_style = "dim"
        table.add_column("Sent", overflow="fold")
        table.add_column("Size", justify="right", no_wrap=True)
        return table

    def _table(self, results: Sequence[Result]) -> Table:
        table = self._empty_table()
        number = partial(table.add_column, justify="right", no_wrap=True)
        number("On the\nlink", style=_LINK_COLOUR)
        number("Ratio", style="bold")
        for means in self._means:
            number(f"Saved by\n{means}", style=_COLOURS[means])
        if self._has_bars:
            table.add_column(no_wrap=True)
        for result in results:
            table.add_row(*self._cells(result.label, result.figures))
        return table

    @property
    def _means(self) -> list[str]:
        """Unpacking has a column only if it did something, since the table is wide already."""
        unpacked = any(result.figures.unpacking for result in self.results)
        return [means for means in _COLOURS if means != "unpacking" or unpacked]

    @property
    def _has_bars(self) -> bool:
        console = self._console
        in_colour = console.is_terminal and console.color_system and not console.no_color
        return (
            bool(in_colour) and console.width >= _WIDTH_FOR_BARS and not console.options.ascii_only
        )

    def _cells(self, label: str, figures: Figures) -> list[Text]:
        shares = [_share(getattr(figures, means), figures.plain) for means in self._means]
        words = [printable(label), decimal(figures.plain), decimal(figures.link), _ratio(figures)]
        cells = [Text(word) for word in (*words, *shares)]
        return [*cells, _bar(figures)] if self._has_bars else cells


def _ratio(figures: Figures) -> str:
    if not figures.plain or not figures.link:
        return "-"
    ratio = figures.plain / figures.link
    return f"{ratio:,.{0 if ratio >= 100 else 1 if ratio >= 0.1 else 2}f}x"


def _share(part: int, whole: int) -> str:
    if part <= 0 or not whole:
        return "-"
    # Rounded down, so that 100% means all of it.
    return f"{part * 1000 // whole / 10:.1f}%"


def _bar(figures: Figures) -> Text:
    """The item's bytes, each stretch in the colour of its column."""
    bar, saved = Text(), 0
    if figures.plain:
        for means, colour in _COLOURS.items():
            saved += max(0, getattr(figures, means))
            bar.append("■" * (round(_BAR_WIDTH * saved / figures.plain) - len(bar)), colour)
        bar.append("■" * (_BAR_WIDTH - len(bar)), _LINK_COLOUR)
    return bar
