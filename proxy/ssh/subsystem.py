"""Finds the command that sshd would have run for a subsystem, such as sftp."""

import glob
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CONFIG_FOLDER = Path("/etc/ssh")
SFTP_SERVERS = (
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/libexec/ssh/sftp-server",
    "/usr/libexec/sftp-server",
)
"""Where systems keep it. sshd's internal-sftp is the same program, and takes the same options."""
MAX_DEPTH = 16

_DIRECTIVE = re.compile(r"\s*(\w+)[\s=]+(.*?)(?:\s+#.*)?\s*")


def command_for(name: str) -> str | None:
    """None if that is not known, so that sshd must be left to run it."""
    options, config = _sshd_options()
    try:
        command = find_in([*options, *_lines(config)], name)
    except OSError:  # Some systems let only root read it.
        command = "internal-sftp" if name == "sftp" else None
    except ValueError:
        return None
    if command is None or command.split()[0] != "internal-sftp":
        return command
    server = next((it for it in SFTP_SERVERS if os.access(it, os.X_OK)), None)
    return server and command.replace("internal-sftp", server, 1)


def find_in(lines: list[str], name: str) -> str | None:
    command, is_conditional = None, False
    for keyword, value in _directives(lines):
        if keyword == "match":
            is_conditional = value.lower() != "all"
        elif keyword == "subsystem" and len(words := value.split(None, 1)) == 2:
            if words[0] == name and is_conditional:
                return None  # Only sshd knows whether the condition holds.
            if words[0] == name:
                command = command or words[1]
    return command


def _directives(lines: list[str], depth: int = 0) -> Iterator[tuple[str, str]]:
    for match in filter(None, map(_DIRECTIVE.fullmatch, lines)):
        if (keyword := match[1].lower()) != "include":
            yield keyword, match[2]
        elif depth < MAX_DEPTH:
            for pattern in shlex.split(match[2]):
                for path in sorted(glob.glob(str(CONFIG_FOLDER / pattern))):  # noqa: PTH207
                    with suppress(PermissionError):  # As cloud-init's is, which sets logins only.
                        yield from _directives(_lines(Path(path)), depth + 1)


def _lines(path: Path) -> list[str]:
    return path.read_text(errors="surrogateescape").splitlines()


def _sshd_options() -> tuple[list[str], Path]:
    """The -o settings and the -f file of the sshd that this process descends from."""
    process = os.getppid()
    with suppress(OSError):
        while process > 0:
            folder = Path("/proc", str(process))
            title = os.fsdecode((folder / "cmdline").read_bytes()).replace("\0", " ")
            if re.match(r"(sshd: )?\S*sshd ", title):
                title = title.partition(" [listener]")[0]
                file = re.search(r" -[Ddeiq46]*f ?(\S+)", title)
                options = re.findall(r" -o ?(.*?)(?= -o| -[fhpE] |$)", title)
                return options, Path(file[1]) if file else CONFIG_FOLDER / "sshd_config"
            process = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])
    return [], CONFIG_FOLDER / "sshd_config"
