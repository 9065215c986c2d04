"""`sendonce demo`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import click

from ..demo.files import Item, UnreadableError, find_items
from ..demo.report import Report
from ..demo.sample import sample_items
from ..demo.sites import running_sites
from ..demo.transfer import Result, transfer
from ..errors import SettingsError
from ..settings.model import MIB, Settings
from ..settings.units import format_size, parse_size

MBIT = 100
"""The speed of the link on which default settings are tried."""


@click.command()
@click.argument(
    "paths", nargs=-1, metavar="[FILE]...", type=click.Path(path_type=Path, readable=False)
)
@click.option(
    "--cache-size",
    "size_text",
    metavar="SIZE",
    default=format_size(Settings.cache_size),
    show_default=True,
    help="Memory for blocks, at each of the two sites.",
)
def demo(paths: tuple[Path, ...], size_text: str) -> None:
    """Show what sendonce would save on your files.

    It starts two sites on this host, and sends the files between them in the order given, so name
    the older version first. A folder goes file by file or, if it holds many, as one tar. With no
    FILE, Python's standard library is the sample. Nothing leaves this host.

    If unpacking gzip or zip saves much, the files go a second time, to show what default settings
    would save at 100 Mbit/s.

    \b
    Examples:
      sendonce demo
      sendonce demo monday.sql tuesday.sql
      sendonce demo --cache-size 4GiB release-1.0/ release-1.1/
    """
    cache_size = _cache_size(size_text)
    report = Report()
    with report.waiting("Looking for files"):
        description, items = ("", find_items(paths, report.skip)) if paths else sample_items()
    sent = []
    try:
        if items:
            size = format_size(cache_size)
            report.say(f"Two sites are linked on loopback, each with a {size} cache.", "bold")
            if description:
                report.say(description)
            report.say()
            # On loopback, `auto` would find unpacking not worth its time.
            for item, result in _send_all(items, report, cache_size, "--unpack", "always"):
                sent.append((item, result))
                report.results.append(result)
    finally:
        report.summarize()
    if not report.results:
        raise SettingsError("there was nothing to send; name files that this user can read")
    if any(result.evicted for result in report.results):
        report.say(
            f"The data outgrew the {format_size(cache_size)} cache, which forgot its oldest "
            "blocks. A larger --cache-size may save more.",
            "yellow",
        )
    if any(result.figures.unpacking > result.figures.link / 4 for result in report.results):
        _compare_with_default(sent, report, cache_size)
    if not paths:
        report.say("Now try two versions of your own data: sendonce demo OLD NEW", "dim")


def _cache_size(text: str) -> int:
    try:
        size = parse_size(text)
    except ValueError as error:
        raise SettingsError(f"--cache-size: {error}") from None
    if size < MIB:
        raise SettingsError(f"--cache-size: {text} is too small; give at least 1MiB, with its unit")
    return size


def _send_all(
    items: Sequence[Item], report: Report, cache_size: int, *options: str
) -> Iterator[tuple[Item, Result]]:
    """Through two new sites."""
    with ExitStack() as stack:
        with report.waiting("Starting two sites"):
            sites = stack.enter_context(running_sites("--cache-size", str(cache_size), *options))
        for item in items:
            try:
                with report.sending(item) as advance:
                    result = transfer(sites, item, advance)
            except UnreadableError as error:
                report.skip(item.label, str(error))
            else:
                yield item, result


def _compare_with_default(
    sent: Sequence[tuple[Item, Result]], report: Report, cache_size: int
) -> None:
    """`auto` goes by the link's speed and the CPU's, so what it saves must be measured."""
    report.say()
    report.say("That was with --unpack always. By default, a site unpacks only what saves time.")
    if any(item.size is None for item, _ in sent):
        report.say("To see what it would save, name files: a pipe cannot be read twice.")
        return
    report.say(f"Sending everything again with default settings, at {MBIT} Mbit/s.")
    items, again = [item for item, _ in sent], Report()
    by_default = dict(_send_all(items, again, cache_size, "--bwlimit", f"{MBIT}Mbit"))
    rows = [(result, by_default[item]) for item, result in sent if item in by_default]
    report.compare(rows, f"{MBIT} Mbit/s")
    report.say()
    report.say("The default depends on spare CPU, which both sites had to share here.", "dim")
