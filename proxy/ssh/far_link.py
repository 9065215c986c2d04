"""The far half's part once the near half has answered: the command, between two pipes."""

import asyncio
import os
import signal
import subprocess
from contextlib import suppress

from ..errors import LinkError
from ..link.pipes import Pipes
from .bootstrap import FarRequest
from .descriptors import Inlet, Outlet
from .half import Half, first_of, half_settings
from .process import FAILED, STDIN, STDOUT, RunError, at_exit, environment

GRACE = 3.0
"""For a command to end by itself, once its reader has left or it has been told to."""


class _Command:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.status: asyncio.Future[int] = loop.create_future()
        self._process: subprocess.Popen[bytes] | None = None
        self._its_stdin, writing = os.pipe()
        reading, self._its_stdout = os.pipe()
        self.input, self.output = Outlet(loop, writing), Inlet(loop, reading)
        loop.add_signal_handler(signal.SIGCHLD, self._look)

    def start(self, shell: str, words: list[str]) -> None:
        self._process = subprocess.Popen(
            words,
            executable=shell,
            stdin=self._its_stdin,
            stdout=self._its_stdout,
            env=environment(),
            start_new_session=True,
        )
        os.close(self._its_stdin)
        os.close(self._its_stdout)

    def hang_up(self) -> None:
        """Before its stdin closes, which it would take for the end of a complete input."""
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGHUP)
                os.killpg(process.pid, signal.SIGCONT)
                process.wait(GRACE)

    def leave_be(self) -> None:
        """After a complete run, whatever it has left in the background goes on."""
        self._process = None

    def _look(self) -> None:
        if self._process and (status := self._process.poll()) is not None:
            with suppress(asyncio.InvalidStateError):
                self.status.set_result(status)


def carry(request: FarRequest, shell: str, words: list[str]) -> int:
    loop = asyncio.new_event_loop()
    command = _Command(loop)
    at_exit(command.hang_up)
    # Whoever can log in here can read this cache's files, so the near half is taken at its word.
    pipes = Pipes(loop, STDIN, STDOUT, identity="", dialled=True)
    request = request._replace(cache=request.cache or os.environ.get("SENDONCE_CACHE", "").strip())
    half = Half(half_settings(request), pipes, command.output, command.input)

    async def run() -> int:
        async with half.linked(bool(request.verbose)):
            try:
                command.start(shell, words)
                return await _outcome(half, command)
            finally:
                command.hang_up()

    try:
        return loop.run_until_complete(run())
    except LinkError as error:
        raise RunError(f"the far half could not link: {error}") from None


async def _outcome(half: Half, command: _Command) -> int:
    """As with sshd, a run is over once the command has exited and its output has ended."""
    input_is_cut: asyncio.Future[None] = asyncio.Future()

    def on_input_finished(_: object) -> None:
        if command.input.is_whole or command.input.reader_has_left:
            command.input.release()
        else:
            input_is_cut.set_result(None)

    command.input.finished.add_done_callback(on_input_finished)
    failures = (half.link, input_is_cut)
    await first_of(command.output.finished, *failures)
    if not any(it.done() for it in failures):
        command.output.release()
        patience = None if command.output.is_whole else GRACE
        await first_of(command.status, *failures, timeout=patience)
    if any(it.done() for it in failures) or not command.status.done():
        return FAILED
    if command.output.is_whole:
        command.leave_be()
    return command.status.result()
