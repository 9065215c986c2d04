"""`sendonce keygen`."""

from pathlib import Path

import click

from ..trust.keygen import write_key


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False))
def keygen(file: Path) -> None:
    """Write a new shared key to FILE, for both sites to use.

    The key lasts ten years. An existing FILE is never overwritten.

    \b
    Example:
      sendonce keygen site.pem
    """
    expiry = write_key(file)
    click.echo(f"Wrote {file}, valid until {expiry:%Y-%m-%d}.")
    click.echo("Keep it secret, copy it to the other site, and give it to both with --key.")
