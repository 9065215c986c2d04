"""`sendonce status`: ask running sites what they are saving."""

import json
import time
import urllib.error
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from urllib.parse import urlsplit

import click
import msgspec
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from ..admin.report import Report
from ..admin.table import render
from ..errors import SettingsError, StartError
from ..logs import printable
from ..settings.addresses import LOOPBACK
from ..settings.model import ADMIN_PORTS

TIMEOUT = 5.0
WATCH_INTERVAL = 1.0
MAX_ANSWER_SIZE = 16 << 20


@click.command()
@click.argument("admin", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each site.")
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
def status(admin: str | None, as_json: bool, watch: bool) -> None:
    """Show what a running site is saving.

    ADMIN is the site's --admin address, as [HOST:]PORT or a URL. Without it, the sites on this
    host's default admin ports are shown.
    """
    urls = [admin_url(str(each)) for each in ([admin] if admin else ADMIN_PORTS.values())]
    reports = _ask_all(urls)
    if watch:
        with suppress(KeyboardInterrupt):
            (_watch_json if as_json else _watch_tables)(urls, reports)
    elif as_json:
        _print_json(reports)
    else:
        Console().print(_tables(reports))


def admin_url(admin: str) -> str:
    text = f":{admin}" if admin.isdigit() else admin
    has_scheme = "://" in text
    with suppress(ValueError):
        url = urlsplit(text if has_scheme else f"http://{text}")
        port = url.port
        if url.scheme in ("http", "https") and "@" not in url.netloc and (port or has_scheme):
            host = url.netloc if url.hostname else f"{LOOPBACK}:{port or ADMIN_PORTS['serve']}"
            return f"{url.scheme}://{host}{url.path.rstrip('/').removesuffix('/status')}"
    # The text is left out: it may hold a password.
    raise SettingsError("ADMIN must be [HOST:]PORT or an http:// URL, such as 127.0.0.1:9743")


def _ask_all(urls: list[str]) -> dict[str, Report]:
    """The reports of those that answer; an error if none does."""
    reports, problems = {}, []
    for url in urls:
        try:
            reports[url] = _ask(url)
        except (OSError, HTTPException, ValueError, msgspec.DecodeError) as error:
            problems.append(f"{url} ({printable(_why(error))})")
    if not reports:
        raise StartError(
            f"no site answers at {' or '.join(problems)}; start one, or give its --admin address"
        )
    return reports


def _ask(url: str) -> Report:
    # A proxy from the environment is for the outside world, and would not find our loopback.
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}/status", timeout=TIMEOUT) as answer:
        return msgspec.json.decode(answer.read(MAX_ANSWER_SIZE), type=Report)


def _why(error: BaseException | str) -> str:
    match error:
        case urllib.error.HTTPError():
            return f"HTTP status {error.code}"
        case urllib.error.URLError():
            return _why(error.reason)
        case OSError():
            return error.strerror or str(error)
        case msgspec.DecodeError() | HTTPException():
            return "not a sendonce admin listener"
    return str(error)


def _tables(reports: dict[str, Report]) -> RenderableType:
    parts = [part for url, report in reports.items() for part in (Text(), render(report, url))]
    return Group(*parts[1:])


def _print_json(reports: dict[str, Report]) -> None:
    for report in reports.values():
        # Unlike msgspec, `json` escapes all but ASCII, which keeps control codes off terminals.
        click.echo(json.dumps(msgspec.to_builtins(report)))


def _watch_json(urls: list[str], first: dict[str, Report]) -> None:
    _print_json(first)
    while True:
        time.sleep(WATCH_INTERVAL)
        try:
            _print_json(_ask_all(urls))
        except StartError as error:
            click.echo(error, err=True)


def _watch_tables(urls: list[str], first: dict[str, Report]) -> None:
    console = Console()
    view = _tables(first)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            if console.is_interactive:
                live.update(view, refresh=True)
            else:  # A pipe cannot be redrawn.
                console.print(view, Text())
            time.sleep(WATCH_INTERVAL)
            try:
                view = _tables(_ask_all(urls))
            except StartError as error:
                view = Text(str(error), "red")
