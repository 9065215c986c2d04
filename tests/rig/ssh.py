"""Two hosts on loopback, with a real sshd: ssh -> Relay -> sshd.

Both run as an ordinary user, whom nss_wrapper makes up, so that a test chooses the home and the
shell. Root is kept only where no other user could run this Python.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from .net import HOST, PATIENCE, free_port
from .process import Process
from .relay import Relay

SCRIPTS = sysconfig.get_path("scripts")
SSHD = "/usr/sbin/sshd"
SYSTEM_PATH = "/usr/bin:/bin"
SPARE_ID = 61234


@cache
def _as_user():
    """The user's ID, and the words that run a command under it."""
    if os.getuid():
        return os.getuid(), []
    words = ["setpriv", f"--reuid={SPARE_ID}", f"--regid={SPARE_ID}", "--clear-groups"]
    trial = [*words, "env", sys.executable, "-c", "import sendonce.proxy.ssh"]
    if subprocess.run(trial, cwd="/", capture_output=True).returncode == 0:
        return SPARE_ID, words
    Path("/run/sshd").mkdir(exist_ok=True)
    return 0, []


@cache
def _compile():
    """That user cannot write bytecode, and each start would compile the source anew."""
    import sendonce.cache
    import sendonce.protocol
    import sendonce.proxy

    packages = (sendonce.cache, sendonce.protocol, sendonce.proxy)
    subprocess.run([sys.executable, "-m", "compileall", "-q", *(it.__path__[0] for it in packages)])


class Hosts(ExitStack):
    """`near` and `far` are the two homes. In `run`, `ssh far` reaches the second."""

    def __init__(self, *, installed=True, shell="/bin/bash", sshd="", password="x", **link):
        super().__init__()
        _compile()
        self._id, self._as_user = _as_user()
        self.folder = folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.near, self.far, self.far_bin = folder / "near", folder / "far", folder / "far/bin"
        for path in (self.near / ".ssh", self.far_bin):
            path.mkdir(parents=True)
        for key in ("host", "user"):
            subprocess.run(
                ["ssh-keygen", "-qN", "", "-t", "ed25519", "-f", folder / key], check=True
            )
        self.env, far_env = (self._account(home, shell, password) for home in (self.near, self.far))
        self.env |= {"HOME": str(self.near), "PATH": f"{SCRIPTS}:{SYSTEM_PATH}"}
        # For `make test-lowest`.
        for env in (self.env, far_env) if "PYTHONPATH" in os.environ else ():
            env["PYTHONPATH"] = os.environ["PYTHONPATH"]
        far_env["PATH"] = f"{self.far_bin}:{f'{SCRIPTS}:' * installed}{SYSTEM_PATH}"
        self.port = free_port()
        (folder / "sshd_config").write_text(
            f"{sshd}\nListenAddress {HOST}:{self.port}\nHostKey {folder}/host\nPidFile none\n"
            f"AuthorizedKeysFile {folder}/user.pub\nStrictModes no\nPrintMotd no\n"
            f"SetEnv {' '.join(map('='.join, far_env.items()))}\nAcceptEnv LC_*\n"
            + "Subsystem sftp internal-sftp\n"
            * ("Subsystem" not in sshd)
        )
        self.link = self.enter_context(Relay(self.port, **link))
        self.config = self.near / ".ssh/config"
        self.config.write_text(
            f"HostName {HOST}\nPort {self.link.port}\nIdentityFile {folder}/user\n"
            "StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nLogLevel ERROR\n"
            "KexAlgorithms curve25519-sha256\n"
        )
        self._give_to_user()
        server = [*self._as_user, SSHD, "-De", "-f", folder / "sshd_config"]
        self.enter_context(Process(server, far_env)).wait_for_log("listening")

    def start(self, line, **options):
        """A line of bash at the near host, in a session of its own."""
        self._give_to_user()
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        # A test run in the background ignores SIGINT, and so would everything that it starts.
        shell = ("env", "--default-signal=INT", "bash", "--norc", "-o", "pipefail")
        argv = [*self._as_user, *shell, "-c", line]
        process = subprocess.Popen(
            argv, env=self.env, cwd=self.near, start_new_session=True, **pipes | options
        )
        self.enter_context(process)
        self.callback(_kill_group, process)
        return process

    def run(self, line, data=b"", seconds=2 * PATIENCE):
        """The exit status, stdout and stderr."""
        out, err = (process := self.start(line)).communicate(data, seconds)
        return process.returncode, out, err.decode()

    def cost(self, line, data=b"", seconds=2 * PATIENCE):
        """The bytes between ssh and sshd, for a line that must succeed and say nothing."""
        before, (status, _, err) = self.link.carried, self.run(line, data, seconds)
        assert (status, err) == (0, ""), (status, err)
        return self.link.carried - before

    def force(self, command):
        key = self.folder / "user.pub"
        key.write_text(f'command="{command}" {key.read_text()}')

    def far_script(self, name, text):
        (path := self.far_bin / name).write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)

    def far_has(self, name):
        return (self.far / name).exists()

    def _account(self, home, shell, password):
        users, groups = (self.folder / f"{home.name}.{kind}" for kind in ("passwd", "group"))
        users.write_text(
            f"user:{password}:{self._id}:{self._id}::{home}:{shutil.which(shell)}\n"
            "sshd:x:61235:61235::/run/sshd:/bin/false\n"
        )
        groups.write_text(f"user:x:{self._id}:\n")
        return {
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_PASSWD": str(users),
            "NSS_WRAPPER_GROUP": str(groups),
        }

    def _give_to_user(self):
        if self._as_user:
            subprocess.run(["chown", "-Rf", f"{self._id}:{self._id}", self.folder])


def _kill_group(process):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
