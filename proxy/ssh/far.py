"""The half that sshd starts. It runs the command as sshd would have, and exits with its status."""

import os
import pwd
from contextlib import suppress
from typing import NoReturn

from . import bootstrap
from .bootstrap import FarRequest
from .process import STDIN, STDOUT, become, copy, say, write_all
lazy from .subsystem import command_for


def run(arguments: list[str]) -> int:
    request = FarRequest.from_arguments([it for it in arguments if it != bootstrap.CHECK])
    if request is None:
        say(f"{bootstrap.FAR_COMMAND} is only for `sendonce ssh` to start")
        return bootstrap.TOO_OLD
    if request.subsystem:
        if (command := command_for(request.subsystem)) is None:
            return bootstrap.NO_SUBSYSTEM
        request = request._replace(command=command)
    if bootstrap.CHECK in arguments:
        return 0

    write_all(STDOUT, bootstrap.ready_greeting(request.token))
    from .far_link import carry  # Slow, so it is done while the greeting travels.

    shell = _login_shell()
    words = [shell.rpartition("/")[2], "-c", request.command]
    if (instead := _read_answer(bootstrap.answer(request.token))) is not None:
        _run_plainly(shell, words, instead)
    return carry(request, shell, words)


def _login_shell() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(os.getuid()).pw_shell or "/bin/sh"
    return os.environ.get("SHELL", "/bin/sh")


def _read_answer(answer: bytes) -> bytes | None:
    """None if the answer came. Otherwise what came in its place, which is the command's input."""
    got = b""
    while got != answer:
        got += (more := os.read(STDIN, len(answer) - len(got)))
        if not (more and answer.startswith(got)):
            return got
    return None


def _run_plainly(shell: str, words: list[str], first_input: bytes) -> NoReturn:
    """A child puts back the input that was read, and passes on the rest."""
    reading, writing = os.pipe()
    if not os.fork():
        try:
            os.closerange(STDOUT, STDOUT + 2)  # sshd waits for whoever holds stdout or stderr.
            os.close(reading)
            write_all(writing, first_input)
            copy(STDIN, writing)
        finally:
            os._exit(0)
    os.dup2(reading, STDIN)
    become(shell, words)
