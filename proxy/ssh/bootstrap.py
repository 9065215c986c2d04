"""How the far half is started, and how the two halves find each other.

ssh is given a short script for the far host's shell. In outline:

    sendonce ssh-far --check || echo TOKEN plain $?     if that fails, the third line runs
    exec sendonce ssh-far COMMAND                       this prints "TOKEN ready"
    COMMAND

The `exec` leaves no shell to reach the last line, so the command cannot run twice. The token is
drawn for each run, so nothing that a login script or a forced command prints can pass for a
greeting. The near half answers "ready" with `answer(token)`, and packets follow. If anything else
comes, it had given up waiting, and the far half runs the command on ssh's own pipes.

Releases must go on understanding each other's lines. A far half fails the check for any argument
that it does not know, so a new option costs an older host only its savings.
"""

import os
import re
from binascii import a2b_base64, b2a_base64
from typing import NamedTuple

FAR_COMMAND = "ssh-far"
CHECK = "--check"
# Exit statuses of the check.
TOO_OLD = 2
NO_SUBSYSTEM = 3
NOT_INSTALLED = 127

_REFUSALS = (
    rb"This service allows sftp connections only\.\n|This account is currently not available\.\n"
)
"""From sshd and from nologin, where an account may use a subsystem but run no command."""

MAX_LINE = 120 << 10
"""Linux takes 128 KiB in one argument."""


class FarRequest(NamedTuple):
    """What the far half is to do. On its command line, each field that is set is --NAME=VALUE."""

    token: str = ""
    command: str = ""
    """In base64 there, or a command such as `pkill -f NAME` would find the far half too."""
    subsystem: str = ""
    """A name, in place of a command."""
    cache: str = ""
    """A URL, or "none"."""
    unpack: str = ""
    bwlimit: str = ""
    """Bytes a second."""
    verbose: str = ""

    def arguments(self) -> list[str]:
        encoded = b2a_base64(os.fsencode(self.command), newline=False).decode()
        fields = self._asdict() | {"command": encoded}
        return [f"--{name}={value}" for name, value in fields.items() if value]

    @classmethod
    def from_arguments(cls, arguments: list[str]) -> FarRequest | None:
        fields = dict(it.removeprefix("--").partition("=")[::2] for it in arguments)
        fields["command"] = os.fsdecode(a2b_base64(fields.get("command", "")))
        return cls(**fields) if "token" in fields and fields.keys() <= set(cls._fields) else None


def new_token() -> str:
    return f"sendonce-{os.urandom(12).hex()}"


def shell_line(far_path: str, request: FarRequest) -> str:
    """It means the same to sh, bash, zsh, csh and fish. `far_path` is left to the shell."""
    check = f'"$@" </dev/null >/dev/null 2>&1 || {{ echo {request.token} plain $?; exit 1; }}'
    far, brief = f"{far_path} {FAR_COMMAND}", request._replace(command="")
    line = f"sh -c {quote(check)} sh {far} {CHECK} {' '.join(map(quote, brief.arguments()))}"
    line += f" && exec {far} {' '.join(map(quote, request.arguments()))}"
    return f"{line};\n{request.command}"


def quote(word: str) -> str:
    """Unlike shlex, this leaves outside the quotes what csh and fish would read inside them."""
    return "'" + re.sub(r"['\\!]", r"'\\\g<0>'", word) + "'"


def ready_greeting(token: str) -> bytes:
    return f"{token} ready\n".encode()


def answer(token: str) -> bytes:
    return f"{token} link\n".encode()


class GreetingFinder:
    """Takes the one greeting out of what ssh prints."""

    def __init__(self, token: str, for_subsystem: bool = False) -> None:
        self.is_ready = False
        self.check_status: int | None = None
        """Set if the far host has said that it has no far half to offer."""
        self._token = token.encode()
        greeting = self._token + rb" (?:(ready)|plain (\d{1,3}))\n"
        self._whole = re.compile(greeting + b"|" + _REFUSALS if for_subsystem else greeting)
        self._begun = re.compile(self._token + rb"[ a-z0-9]{0,10}\Z")
        self._held = b""

    @property
    def found(self) -> bool:
        return self.is_ready or self.check_status is not None

    @property
    def holds_back(self) -> bool:
        return bool(self._held)

    def feed(self, data: bytes) -> bytes:
        """Returns all else, but for an end that may be the start of the greeting."""
        data, self._held = self._held + data, b""
        if self.found:
            return data
        if match := self._whole.search(data):
            self.is_ready = bool(match[1])
            self.check_status = None if match[1] else int(match[2] or NO_SUBSYSTEM)
            return data[: match.start()] + data[match.end() :]
        for at in range(max(len(data) - len(self._token) - 10, 0), len(data)):
            if self._token.startswith(data[at:]) or self._begun.match(data, at):
                data, self._held = data[:at], data[at:]
                break
        return data

    def release(self) -> bytes:
        held, self._held = self._held, b""
        return held
