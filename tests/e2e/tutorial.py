"""Types the commands of docs/tutorial.md into one bash, as a reader would.

`python -m tests.e2e.tutorial` rewrites the page with what the commands print today. It needs the
page's ports to be free.
"""

import os
import re
import sysconfig
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.rig import Process, wait_until
from tests.tools import require

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"

# A command goes on over a here-document or a backslash. Its output lasts until the next command.
_STEP = re.compile(r"(?ms)^\$ ([^\n]*<<END\n.*?^END|(?:[^\n]*\\\n)*[^\n]*)\n(.*?)(?=^\$ |^```)")
_FINISHED = re.compile(r"\[exit status (\d+)\]\n")


class Step(NamedTuple):
    command: str
    output: str

    @property
    def only_looks(self):
        """Such a command can be typed again, if its answer was not ready."""
        return self.command.startswith(("sendonce status", "promtool query", "redis-cli"))


def steps(page):
    return [Step(*it) for it in _STEP.findall(page)]


class Terminal(ExitStack):
    def __init__(self, folder):
        super().__init__()
        tools = map(require, ("curl", "redis-server", "prometheus", "promtool"))
        path = [sysconfig.get_path("scripts"), *map(os.path.dirname, tools), *os.get_exec_path()]
        os.mkfifo(keyboard := folder / "keyboard")
        env = {"PATH": os.pathsep.join(path), "COLUMNS": 100}
        self._shell = self.enter_context(Process([require("bash"), keyboard], env, folder))
        self._keyboard = self.enter_context(keyboard.open("w"))
        self._start = 0

    def type(self, command):
        """Returns the exit status, once the prompt would be back."""
        self._start = len(self._shell.log)
        print(f'{command}\necho "[exit status $?]"', file=self._keyboard, flush=True)
        return int(wait_until(lambda: _FINISHED.search(self._shell.log, self._start))[1])

    @property
    def output(self):
        """All that has been printed since the last command was typed, by any process."""
        text = _FINISHED.sub("", self._shell.log[self._start :])
        return "".join(f"{line.rstrip()}\n" for line in text.splitlines())


def record():
    """It pauses after each command, as a reader does, since it cannot know what to wait for."""

    def retype(match):
        step = Step(*match.groups())
        time.sleep(15 if step.command.startswith("promtool") else 0)
        assert terminal.type(step.command) == 0, terminal.output
        time.sleep(4 if " & " in step.command else 0.5)
        return f"$ {step.command}\n{terminal.output}"

    with tempfile.TemporaryDirectory() as folder, Terminal(Path(folder)) as terminal:
        PAGE.write_text(_STEP.sub(retype, PAGE.read_text()))


if __name__ == "__main__":
    record()
