"""Puts a run's figures into the tables of docs/performance.md, docs/ssh.md and the README.

A table in those pages is known by its column names, and a row by its first cell, less any remark
in brackets. So the pages choose their own rows and wording, and only the figures are replaced.
"""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "README.md", ROOT / "docs" / "performance.md", ROOT / "docs" / "ssh.md")

_SAVINGS, _RESTARTED = "From memory", "From Redis, across a restart"
_ONE_SIDED = "When only the receiver has the old data"
_MEMORY, _REDIS = "Throughput from memory", "Throughput from Redis"


def _same(table, *columns):
    return {column: (table, column) for column in columns}


# For each table in the pages: its columns after the first, and the benchmark's table and column
# that each is filled from.
TABLES = [
    _same(_SAVINGS, "Size, MB", "Changed, kB", "rsync, kB", "WANProxy, kB", "Repeat, kB"),
    {
        **_same(_SAVINGS, "Size, MB", "First, kB", "zstd, kB", "Changed, kB"),
        "From Redis, kB": (_RESTARTED, "Changed, kB"),
        **_same(_SAVINGS, "rsync, kB", "WANProxy, kB", "Repeat, kB"),
    },
    _same("Gzip by default", "Changed, kB", "Time ÷ no proxy"),
    _same("Inside deflate", "Size, kB", "Changed, kB"),
    _same("Unpacking by default", "First", "Changed", "Repeat"),
    _same(_ONE_SIDED, "Changed, kB", "Offers and signatures, kB", "Changed ÷ rsync"),
    {"From memory, MB/s": (_MEMORY, "sendonce, MB/s"), "Redis, MB/s": (_REDIS, "sendonce, MB/s")}
    | _same(_MEMORY, "Baseline, MB/s"),
    {"From memory, MB/s": (_MEMORY, "sendonce, MB/s")}
    | _same(_MEMORY, "Baseline, MB/s", "Sender's CPU, s/GB", "Receiver's CPU, s/GB"),
    {
        "Redis, MB/s": (_REDIS, "sendonce, MB/s"),
        "Redis 5 ms away, MB/s": ("Throughput from a distant Redis", "sendonce, MB/s"),
        "Disk, MB/s": ("Throughput from disk", "sendonce, MB/s"),
        "Sender's CPU with Redis, s/GB": (_REDIS, "Sender's CPU, s/GB"),
        "Receiver's, s/GB": (_REDIS, "Receiver's CPU, s/GB"),
    },
    _same(
        "A week of versions", "First version, MB", "All eight, MB", "Last version on the link, kB"
    ),
    _same("Over a long link", "sendonce, MB/s")
    | {"No proxy, MB/s": ("Over a long link", "Baseline, MB/s")},
    _same(
        "Over SSH",
        *(
            f"`{way}`, {unit}"
            for unit in ("kB", "s")
            for way in ("ssh -C", "rsync -z", "sendonce ssh")
        ),
    ),
    _same("Starting over SSH", "ssh, s", "More with sendonce, s"),
    _same("Round trips", "sendonce, µs", "Baseline, µs"),
    {"sendonce ÷ direct": ("Packet loss", "Ratio")},
    _same("More streams", "New, MB/s", "Repeat, MB/s", "`serve` peak, MiB"),
    _same("Paused readers", "At once, MB/s", "Later, MB/s"),
    _same("Quiet streams", "`connect` peak, MiB", "`serve` peak, MiB"),
]

_TABLE = re.compile(r"(?m)(?:^\|.*\n)+")


def write(figures):
    """`figures` is a Report's. Cells that it has no figure for stay as they are."""
    for page in PAGES:
        page.write_text(filled(page.read_text(), figures))


def filled(page, figures):
    return _TABLE.sub(lambda table: _filled_table(table[0], figures), page)


def _filled_table(table, figures):
    header, rule, *rows = table.splitlines()
    sources = next((it for it in TABLES if list(it) == _cells(header)[1:]), None)
    if sources is None:
        return table
    lines = [header, rule]
    for first, *cells in map(_cells, rows):
        label = first.partition(" (")[0]
        for at, (title, column) in enumerate(sources.values()):
            if (title, label, column) in figures:
                cells[at] = figures[title, label, column]
            elif any(title == measured for measured, *_ in figures):
                print(f"Left as it was: {title}, {label}, {column}", file=sys.stderr)
        lines.append(f"| {' | '.join([first, *cells])} |")
    return "\n".join([*lines, ""])


def _cells(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]
