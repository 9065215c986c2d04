"""`sendonce authority`."""

from pathlib import Path

import click

from ..errors import SettingsError
from ..settings.rules import parse_hosts, parse_network
from ..trust.authority import write_authority
from ..trust.constraints import Hosts


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def authority(file: Path, names: tuple[str, ...]) -> None:
    """Write a new authority for --intercept-ca to FILE.

    Each NAME is a host, *.suffix, an address or a range, and the authority can vouch for nothing
    else. Its certificate goes beside FILE, with the suffix .crt, for clients to trust. It lasts
    ten years. An existing file is never overwritten.

    \b
    Example:
      sendonce authority ca.pem '*.internal' registry.example.com
    """
    public, expiry = write_authority(file, [_hosts(name.strip()) for name in names])
    click.echo(f"Wrote {file} and {public}, valid until {expiry:%Y-%m-%d}.")
    click.echo(f"Keep {file} secret, and give it to --intercept-ca. Have clients trust {public}.")


def _hosts(name: str) -> Hosts:
    if name == "*":
        raise SettingsError("an authority for * could pose as any host; name hosts or suffixes")
    if "://" in name or name.count(":") == 1 or "]:" in name:
        raise SettingsError(f"{name!r} is more than a host; leave out any scheme and port")
    try:
        return parse_network(name) if ":" in name else parse_hosts(name)
    except ValueError as error:
        raise SettingsError(str(error)) from None
