"""The help and completion of `sendonce ssh`. Its runs start in `entry.py`."""

import click

from ..ssh.options import OPTIONS

_EPILOG = """\
Each flag is also a variable: --far-path is SENDONCE_FAR_PATH. Both caches hold the plain data.

\b
Examples:
  pg_dump shop | sendonce ssh backup 'cat > shop.sql'
  rsync -a -e 'sendonce ssh' build/ host:releases/42/
  scp -S sendonce-ssh image.raw host:
"""


@click.command(
    params=[
        *(
            click.Option([f"--{it.key}"], metavar=it.metavar, is_flag=not it.metavar, help=it.help)
            for it in OPTIONS
        ),
        click.Argument(["words"], nargs=-1, metavar="[SSH'S OPTIONS] [USER@]HOST COMMAND..."),
    ],
    epilog=_EPILOG,
    no_args_is_help=True,
)
def ssh(**_: object) -> None:
    """Run a command over ssh, and deduplicate its input and output.

    It needs sendonce on the far host's PATH, and is plain ssh where that is missing.
    """
    raise click.UsageError("`ssh` must be the first word after `sendonce`")
