"""What both halves need in order to stand in for ssh and sshd without being noticed."""

# pathlib is slow to import, and this comes before ssh is started.
# ruff: noqa: PTH113, PTH123

import gc
import os
import select
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn
lazy import traceback

lazy from ..logs import MAX_MESSAGE, printable

STDIN, STDOUT, STDERR = range(3)
FAILED = 255
"""ssh's exit status for any failure of its own."""
CHUNK = 256 << 10

_last_steps: list[Callable[[], object]] = []


class RunError(Exception):
    """The run cannot go on. The text says why."""


def run_and_exit(half: Callable[[], int]) -> NoReturn:
    """Any failure, and any signal that would end ssh, gives the status FAILED."""
    gc.disable()  # It would only slow the imports. `tune_collector` turns it on again.
    # As ssh does. A stray pipe that stayed open here would keep its reader from seeing the end.
    os.closerange(STDERR + 1, os.sysconf("SC_OPEN_MAX"))
    while (spare := os.open(os.devnull, os.O_RDWR)) <= STDERR:
        os.set_inheritable(spare, True)  # The caller had closed that one.
    os.close(spare)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it is ignored, exit statuses are lost.
    # An exception from a signal could be swallowed wherever it happened to be raised.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: _exit(FAILED))
    status = FAILED
    try:
        status = half()
    except (RunError, OSError) as error:
        say(str(error))
    except Exception:
        traceback.print_exc()
    finally:
        _exit(status if status >= 0 else FAILED)


def at_exit(step: Callable[[], object]) -> None:
    """The last one given runs first. After a signal, they run in the middle of other code."""
    _last_steps.append(step)


def _exit(status: int) -> NoReturn:
    while _last_steps:
        with suppress(Exception):
            _last_steps.pop()()
    # Taking the interpreter apart is slow, and would wait for a thread on a stuck disk.
    os._exit(status)


def environment() -> dict[bytes, bytes]:
    """As it was before Python started, which adds LC_CTYPE where the locale is C."""
    variables = dict(os.environb)
    with suppress(OSError), open("/proc/self/environ", "rb") as file:
        first = dict(entry.partition(b"=")[::2] for entry in file.read().split(b"\0"))
        variables.pop(b"LC_CTYPE", None)
        if b"LC_CTYPE" in first:
            variables[b"LC_CTYPE"] = first[b"LC_CTYPE"]
    return variables


def find_ssh() -> str:
    """The first on the PATH, unless that is a link to this very program."""
    ourselves = os.path.realpath(sys.argv[0])
    for folder in os.get_exec_path():
        path = f"{folder or '.'}/ssh"
        if (
            os.path.isfile(path)
            and os.access(path, os.X_OK)
            and os.path.realpath(path) != ourselves
        ):
            return path
    raise RunError("there is no ssh on the PATH; install OpenSSH's client")


def become(program: str, arguments: list[str]) -> NoReturn:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these.
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(program, arguments, environment())
    except OSError as error:
        raise RunError(f"cannot run {program}: {error.strerror}") from None


def say(text: str) -> None:
    """One line on stderr. Some of it may have come from the other host."""
    with suppress(OSError):
        write_all(STDERR, f"sendonce: {printable(text[:MAX_MESSAGE])}\n".encode())


def write_all(descriptor: int, data: bytes) -> None:
    """Whoever shares the descriptor may have made it non-blocking."""
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def copy(source: int, sink: int) -> None:
    """Until the source ends, or either fails."""
    with suppress(OSError):
        while select.select([source], [], []):
            with suppress(BlockingIOError):
                if not (data := os.read(source, CHUNK)):
                    return
                write_all(sink, data)


def let_go(descriptor: int) -> None:
    """Closes it, and leaves /dev/null in its place so that nothing else gets its number."""
    os.dup2(null := os.open(os.devnull, os.O_RDWR), descriptor, inheritable=descriptor <= STDERR)
    os.close(null)
