"""`sendonce demo`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import click

from ..demo.files import Item, UnreadableError, find_items
from ..demo.report import Report
from ..demo.sample import sample_items
from ..demo.sites import Sites, running_sites
from ..demo.transfer import transfer
from ..errors import SettingsError
from ..settings.model import MIB, Settings
from ..settings.units import format_size, parse_size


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
    try:
        if items:
            _run(items, description, cache_size, report)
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


def _run(items: Sequence[Item], description: str, cache_size: int, report: Report) -> None:
    with ExitStack() as stack:
        with report.waiting("Starting two sites"):
            sites = stack.enter_context(running_sites(cache_size))
        _introduce(description, cache_size, report)
        _send_all(sites, items, report)


def _introduce(description: str, cache_size: int, report: Report) -> None:
    size = format_size(cache_size)
    report.say(f"Two sites are linked on loopback, each with a {size} cache.", "bold")
    if description:
        report.say(description)
    report.say()


def _send_all(sites: Sites, items: Sequence[Item], report: Report) -> None:
    for item in items:
        try:
            with report.sending(item) as advance:
                report.results.append(transfer(sites, item, advance))
        except UnreadableError as error:
            report.skip(item.label, str(error))
