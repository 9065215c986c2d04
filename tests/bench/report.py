"""Markdown tables, printed a row at a time, and the targets that they missed."""

from typing import NamedTuple


class Check(NamedTuple):
    """A figure and its target. It fills two cells of a row."""

    figure: str
    target: str
    met: bool


def at_most(value, limit, form="{:,.0f}"):
    return Check(form.format(value), f"≤ {form.format(limit)}", value <= limit)


def at_least(value, limit, form="{:,.0f}"):
    return Check(form.format(value), f"≥ {form.format(limit)}", value >= limit)


def kilobytes(size):
    return f"{size / 1000:,.0f}"


def megabytes_a_second(size, seconds):
    rate = size / seconds / 1e6
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.1f}"


class Report:
    def __init__(self):
        self.shortfalls = []
        self.figures = {}
        """Every cell so far, by its table's title, its row's label and its column's name."""
        self._suite = self._title = ""
        self._columns = ()

    def begin(self, suite):
        self._suite = suite
        self.say(f"## {suite}")

    def say(self, paragraph):
        print(f"\n{paragraph}", flush=True)

    def table(self, title, method, columns):
        """Start a table. `columns` is its heading, with " | " between the names."""
        self._title, self._columns = title, columns.split(" | ")
        self.say(f"### {title}")
        self.say(method)
        self.say(f"| {columns} |\n|---|{'--:|' * (len(self._columns) - 1)}")

    def row(self, label, *values):
        cells = [label]
        for value in values:
            figure = value.figure if isinstance(value, Check) else str(value)
            self.figures[self._title, label, self._columns[len(cells)]] = figure
            if not isinstance(value, Check):
                cells.append(str(value))
            elif value.met:
                cells += [value.figure, value.target]
            else:
                where = f"{self._suite}, {self._title}, {label}, {self._columns[len(cells)]}"
                self.shortfalls.append(f"{where}: {value.figure}, against {value.target}")
                cells += [f"**{value.figure} (miss)**", value.target]
        print(f"| {' | '.join(cells)} |", flush=True)

    def not_measured(self, reason):
        self.shortfalls.append(f"{self._suite}, not measured: {reason}")
        self.say(f"**Not measured:** {reason}.")

    def conclude(self):
        if self.shortfalls:
            self.say("## Missed")
            self.say("\n".join(f"- {shortfall}" for shortfall in self.shortfalls))
        else:
            self.say("Every target was met.")
