"""Child processes whose output is kept, and that cannot outlive the tests."""

import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from .net import PATIENCE, spawn, wait_until


def environment(extra=None):
    """Ours, less what would change a site's settings or send loopback traffic to a proxy."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SENDONCE_") and not name.lower().endswith("_proxy")
    }
    # Compiling the source anew at each start would double the time of most tests.
    kept.pop("PYTHONDONTWRITEBYTECODE", None)
    return kept | {name: str(value) for name, value in (extra or {}).items()}


class Process:
    """Runs `argv` until `kill` or the end of a `with` block. RIG_LOGS=1 echoes its output."""

    def __init__(self, argv, env=None, cwd=None):
        self.argv, self.env, self.cwd = [str(word) for word in argv], env, cwd
        self._launch()

    def _launch(self):
        # The guard leads a process group, and kills it when our end of its pipe closes. That
        # happens however we die.
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", "read _; kill -s KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        self.process = subprocess.Popen(
            self.argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(self.env),
            cwd=self.cwd,
            process_group=self._guard.pid,
        )
        self.pid = self.process.pid
        self._lines = []
        self._output_ended = threading.Event()
        spawn(_collect, self.process, self._lines, self._output_ended)

    @property
    def log(self):
        """Standard output and error so far."""
        return "".join(self._lines)

    @property
    def running(self):
        return self.process.poll() is None

    @property
    def busy(self):
        """Whether a thread has work, even if it is waiting for a core. Only Linux can tell."""
        with suppress(OSError):  # The process, or one of its threads, has ended.
            for thread in Path(f"/proc/{self.pid}/task").glob("*/stat"):
                if thread.read_text().rpartition(")")[2].split()[0] == "R":
                    return True
        return False

    def wait_for_log(self, pattern, seconds=PATIENCE, count=1):
        """The `count`th line that matches a regular expression, in any letter case."""

        def find():
            ended = self._output_ended.is_set()
            lines = [line for line in self._lines if re.search(pattern, line, re.IGNORECASE)]
            if len(lines) >= count:
                return lines[count - 1]
            if ended:
                raise AssertionError(f"exited without logging {pattern!r}:\n{self.log}")
            return None

        return wait_until(find, seconds, f"{pattern!r} in the log")

    def signal(self, number):
        self.process.send_signal(number)

    @contextmanager
    def paused(self):
        """The process stands still until the block ends."""
        self.signal(signal.SIGSTOP)
        try:
            os.waitpid(self.pid, os.WUNTRACED)
            yield
        finally:
            self.signal(signal.SIGCONT)

    def wait(self, seconds=PATIENCE):
        """The exit status, once the log is complete."""
        status = self.process.wait(seconds)
        self._output_ended.wait(5)
        return status

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        """End the process and its children without warning."""
        if self._guard.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()
        self.process.kill()
        self.wait()

    def peak_mib(self):
        """Peak resident memory. Where there is no /proc, the present figure."""
        return self._memory("VmHWM")

    def rss_mib(self):
        return self._memory("VmRSS")

    def _memory(self, field):
        if sys.platform == "linux":
            kib = Path(f"/proc/{self.pid}/status").read_text().split(f"{field}:")[1].split()[0]
        else:
            kib = subprocess.check_output(["ps", "-o", "rss=", "-p", str(self.pid)])
        return int(kib) / 1024

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        if kind is not None:
            tail = "".join(self._lines[-60:])
            print(f"--- log of {' '.join(self.argv)}\n{tail}", file=sys.stderr)


def _collect(process, lines, ended):
    with process.stdout as output:
        for line in output:
            lines.append(line.decode(errors="replace"))
            if os.environ.get("RIG_LOGS"):
                print(f"[{process.pid}] {lines[-1]}", end="", file=sys.stderr)
    ended.set()
