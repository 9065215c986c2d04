"""Passes bytes between the caller and ssh as they are, unless a far half takes over.

Until the far host greets, stdin is left unread and output is held. A forced command never greets,
and may be waiting for input. So once the login is `PATIENCE` old, the relay starts regardless. A
late far half still gets the run if stdin has not been touched by then.
"""

import os
import select
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from .bootstrap import GreetingFinder
from .process import CHUNK, STDIN, STDOUT, RunError, copy, environment, find_ssh, let_go, write_all

PATIENCE = 5.0
MAX_HELD = 64 << 10
"""More output than this is no login script's."""
POLL_INTERVAL = 0.1
PARTING_TIMEOUT = 3.0
"""For ssh to end by itself, and perhaps say why, once the far host has no more to do."""


class Ssh:
    """The system's ssh, with a pipe to its stdin and one from its stdout. It keeps our stderr."""

    def __init__(self, arguments: list[str]) -> None:
        self._its_stdin, self.input = os.pipe()
        self.output, its_stdout = os.pipe()
        self.process = subprocess.Popen(
            [find_ssh(), *arguments], stdin=self._its_stdin, stdout=its_stdout, env=environment()
        )
        os.close(its_stdout)

    @property
    def has_logged_in(self) -> bool:
        """ssh makes its stdin non-blocking as it opens the session, after any password prompt."""
        return not os.get_blocking(self._its_stdin)

    def stop_watching_login(self) -> None:
        """While this process holds ssh's end too, a write cannot tell that ssh has closed it."""
        let_go(self._its_stdin)

    def end(self, patience: float = 0) -> None:
        """Before its pipes close, which a command on plain ssh would take for a clean end."""
        for wait, stop in ((patience, self.process.terminate), (1.0, self.process.kill)):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(wait)
            stop()


class Relay:
    def __init__(self, ssh: Ssh, greeting: GreetingFinder) -> None:
        self._ssh = ssh
        self._greeting = greeting
        self._stdin_claim = threading.Lock()
        """Taken once and for all, by whichever is first to need stdin."""

    def claim_stdin(self) -> bool:
        """Whether stdin is untouched. If so, the relay leaves it so."""
        return self._stdin_claim.acquire(blocking=False)

    def run(self, takes_over: Callable[[], bool]) -> bool:
        """`takes_over` is called once, at the greeting. Returns False if ssh's output has ended."""
        output, ended = self._await_greeting()
        self._ssh.stop_watching_login()
        if (was_greeted := self._greeting.found) and takes_over():
            # What login scripts have printed is dropped: the command's own shell prints it again.
            return True
        if not ended:
            threading.Thread(target=self._pass_on_stdin, daemon=True).start()
        try:
            write_all(STDOUT, output)
            while not ended:
                output, ended = self._read(POLL_INTERVAL if self._greeting.holds_back else None)
                write_all(STDOUT, output or self._greeting.release())
                if self._greeting.found and not was_greeted:
                    was_greeted = True
                    if takes_over():
                        return True
        except BrokenPipeError, ConnectionResetError:
            pass  # ssh passes this on, when its own stdout closes.
        except OSError as error:
            raise RunError(f"cannot write the output: {error.strerror}") from None
        let_go(self._ssh.output)
        let_go(STDOUT)
        return False

    def _await_greeting(self) -> tuple[bytes, bool]:
        held, ended, deadline = b"", False, float("inf")
        while not (self._greeting.found or ended or len(held) > MAX_HELD):
            if time.monotonic() > deadline:
                break
            if held or self._ssh.has_logged_in:
                deadline = min(deadline, time.monotonic() + PATIENCE)
            more, ended = self._read(POLL_INTERVAL)
            held += more
        return held, ended

    def _read(self, timeout: float | None) -> tuple[bytes, bool]:
        """What ssh has printed besides the greeting, and whether that is the end."""
        output = b""
        while not output and select.select([self._ssh.output], [], [], timeout)[0]:
            if not (data := os.read(self._ssh.output, CHUNK)):
                return self._greeting.release(), True
            output, timeout = self._greeting.feed(data), POLL_INTERVAL
            if self._greeting.found:
                break
        return output, False

    def _pass_on_stdin(self) -> None:
        with suppress(OSError):
            select.select([STDIN], [], [])
        if self.claim_stdin():
            copy(STDIN, self._ssh.input)
            let_go(self._ssh.input)
            let_go(STDIN)
