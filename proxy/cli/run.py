"""`sendonce serve` and `sendonce connect`: read the settings, then run a site."""

import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ...cache.url import RedisUrl, parse_url
from .. import logs
from ..settings.load import load
from ..settings.model import Role, Settings
from ..settings.options import OPTIONS, SECTIONS, Option
from ..settings.show import show
from ..settings.text import read_text
lazy from .. import lifecycle
lazy from ..ingress import listeners
lazy from ..trust.credentials import Credentials

_SOURCES = """
Each flag is also a key in the --config file, and a variable: --cache-size is
cache-size and SENDONCE_CACHE_SIZE. Flags beat variables, which beat the file.
"""
_SERVE_EXAMPLES = """\b
Examples:
  sendonce serve --key site.pem --allow files.internal:80
  sendonce serve --key site.pem --allow '10.0.0.0/8:*' --cache redis://cache
  sendonce serve --config /etc/sendonce/site.toml --check
"""
_CONNECT_EXAMPLES = """\b
Examples:
  sendonce connect hq.example.com --key site.pem --forward 8080=files.internal:80
  sendonce connect hq1 hq2 --key site.pem --socks 1080 --bwlimit 20Mbit
  sendonce connect wss://hq.example.com/link --token-file token --http-proxy 3128
"""


class _SiteCommand(click.Command):
    """Takes its flags from the table of options, and lists them by section."""

    def __init__(self, name: Role, params: list[click.Parameter], **more: Any) -> None:
        flags = [_flag(each, name) for each in OPTIONS.values() if each.flag and each.suits(name)]
        config = click.Option(
            ["--config"], type=click.Path(path_type=Path), metavar="FILE", help="A TOML file."
        )
        check = click.Option(
            ["--check"], is_flag=True, help="Validate, print the settings in force, and exit."
        )
        super().__init__(name, params=[*params, config, check, *flags], **more)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = {each.field: title for title, section in SECTIONS.items() for each in section}
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(titles.get(param.name or "", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def _flag(option: Option, role: Role) -> click.Option:
    names, kind, text = [f"--{option.key}", option.field], option.kind, option.help
    if kind.metavar is None:
        return click.Option(names, is_flag=True, help=text)
    if kind.many:
        text += " Repeatable."
    elif default := getattr(Settings(role, name=""), option.field, None):
        text += f" Default: {kind.show(default)}."
    # The types only steer shell completion: values are checked with those of the other sources.
    value_type: Any = click.Path(readable=False) if kind.metavar == "FILE" else str
    if "|" in kind.metavar:
        words = kind.metavar.split("|")
        return click.Option(
            names,
            metavar=kind.metavar,
            help=text,
            shell_complete=lambda _, __, start: [w for w in words if w.startswith(start)],
        )
    return click.Option(names, type=value_type, metavar=kind.metavar, multiple=kind.many, help=text)


@click.command("serve", cls=_SiteCommand, epilog=f"{_SOURCES}\n{_SERVE_EXAMPLES}")
def serve(**params: Any) -> None:
    """Run a site that accepts links."""
    _run("serve", params)


@click.command("connect", cls=_SiteCommand, epilog=f"{_SOURCES}\n{_CONNECT_EXAMPLES}")
@click.argument("dial", nargs=-1, metavar="PEER...")
def connect(**params: Any) -> None:
    """Run a site that dials a link.

    PEER is HOST[:PORT] or a wss:// URL. Later ones are fallbacks.
    """
    _run("connect", params)


def _run(role: Role, params: dict[str, Any]) -> None:
    source_of = click.get_current_context().get_parameter_source
    flags = {
        option.key: list(params[option.field]) if option.kind.many else params[option.field]
        for option in OPTIONS.values()
        if source_of(option.field) is ParameterSource.COMMANDLINE and params[option.field] != ()
    }

    def read() -> Settings:
        return load(role, flags, os.environ, params["config"])

    with logs.held():
        settings = read()
        logs.configure(settings.log_level, settings.log_format)
    if params["check"]:
        _check_files(settings)
        click.echo(show(settings))
        return

    _import_aiohttp()
    lifecycle.run(settings, read)


def _import_aiohttp() -> None:
    """It would spend 0.1 s and 2 MiB on the system's authorities, for a context that is unused."""
    given, os.environ["SSL_CERT_FILE"] = os.environ.get("SSL_CERT_FILE"), os.devnull
    import aiohttp  # noqa: F401

    del os.environ["SSL_CERT_FILE"]
    if given is not None:
        os.environ["SSL_CERT_FILE"] = given


def _check_files(settings: Settings) -> None:
    Credentials(settings)
    listeners.check(settings)
    if settings.cache and isinstance(url := parse_url(settings.cache), RedisUrl) and url.tls:
        for path in url.tls.values():
            read_text(path)
