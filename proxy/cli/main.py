"""Finds the command, and turns each failure into one line and an exit status."""

import io
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from ...cache.errors import CacheError
from .. import logs
from ..errors import LinkError, SettingsError, StartError
from ..settings.raw import nearest

# Each command's module, in the order that a newcomer needs them.
_MODULES = {
    "demo": "demo",
    "ssh": "ssh",
    "keygen": "keygen",
    "authority": "authority",
    "serve": "run",
    "connect": "run",
    "status": "status",
    "warm": "cache",
    "cache": "cache",
}
_EXAMPLES = """\b
See what it would save on your own data:
  sendonce demo monday.sql tuesday.sql

\b
Make the next copy over ssh cheap, with sendonce installed at both hosts:
  rsync -a -e 'sendonce ssh' build/ host:releases/42/

\b
Join two sites, with a copy of site.pem at each:
  sendonce keygen site.pem
  sendonce serve --key site.pem --allow files.internal:80
  sendonce connect hq.example.com --key site.pem --forward 8080=files.internal:80

\b
Complete commands and flags in bash (or zsh_source, or fish_source):
  eval "$(_SENDONCE_COMPLETE=bash_source sendonce)"
"""


class _LazyGroup(click.Group):
    """Imports only the command that runs, so that a site carries no other command's libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _MODULES:
            module = import_module(f".{_MODULES[cmd_name]}", __package__)
            command: click.Command = getattr(module, cmd_name)
            return command
        if not ctx.resilient_parsing and (near := nearest(cmd_name, _MODULES, 0.6)):
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {near!r}?")
        return None


@click.group(
    cls=_LazyGroup,
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="sendonce", message="%(prog)s %(version)s")
def sendonce() -> None:
    """A deduplicating transfer proxy: bytes that have crossed once cross again as references."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may be beyond the locale's alphabet.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = sendonce.main(arguments, prog_name="sendonce", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "sendonce"
        if isinstance(error, click.NoSuchOption):  # click would offer --no-tls for --tls.
            near = nearest(error.option_name, error.possibilities or (), 0)
            error = click.NoSuchOption(error.option_name, possibilities=[near] if near else None)
        cause = " ".join(error.format_message().split())
        _fail(
            f"{cause}{'' if cause.endswith(('.', '?', '?)')) else '.'} See `{command} --help`.", 2
        )
    except SettingsError as error:
        _fail(str(error), 2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except (StartError, LinkError, CacheError) as error:
        _fail(str(error), 1)
    except OSError as error:
        cause = error.strerror or str(error) or type(error).__name__
        _fail(f"{error.filename}: {cause}" if error.filename else cause, 1)
    except click.Abort:
        _fail("interrupted", 1)
    sys.exit(status if isinstance(status, int) else 0)


def _fail(message: str, status: int) -> NoReturn:
    # A URL in the wrong place is echoed by whatever rejects it, password and all.
    logs.last_words(re.sub(r"://\S*@", "://***@", message))
    sys.exit(status)
