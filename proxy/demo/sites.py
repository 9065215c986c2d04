"""The demo's two site processes, started and watched as an operator would."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from ..errors import StartError
from ..temporary import temporary_folder
from ..trust.keygen import write_key

HOST = "127.0.0.1"
PATIENCE = 60

# -P, so that a file in the current folder cannot stand in for a module.
_SENDONCE = [sys.executable, "-P", "-m", "sendonce.proxy"]
# Leads the sites' process group. Its input ends when we do, even by SIGKILL.
_GUARD = """
import os, shutil, signal, sys
os.read(0, 1)
shutil.rmtree(sys.argv[1], ignore_errors=True)
os.killpg(0, signal.SIGKILL)
"""


class Site:
    def __init__(self, arguments: Sequence[str], admin: int, folder: Path, group: int) -> None:
        self._role, self._admin = arguments[0], admin
        self._log = folder / f"{self._role}.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*_SENDONCE, *arguments, "--admin", f"{HOST}:{admin}"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=_environment(),
                process_group=group,
            )

    def samples(self) -> list[Sample]:
        families = text_string_to_metric_families(self._get("/metrics"))
        return [sample for family in families for sample in family.samples]

    def wait_ready(self) -> None:
        self.wait_until(lambda: bool(self._get("/readyz")), "become ready")

    def wait_until(self, check: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            self.check_running()
            try:
                if check():
                    return
            except OSError, http.client.HTTPException:
                pass
            time.sleep(0.01)
        raise StartError(f"the demo's `{self._role}` site did not {what}{self._last_words()}")

    def check_running(self) -> None:
        if (status := self.process.poll()) is not None:
            how = f"was killed by signal {-status}" if status < 0 else "stopped"
            raise StartError(f"the demo's `{self._role}` site {how}{self._last_words()}")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def _last_words(self) -> str:
        lines = self._log.read_text(errors="replace").strip().splitlines()
        return f"; its last words: {lines[-1]}" if lines else ""

    def _get(self, path: str) -> str:
        with closing(http.client.HTTPConnection(HOST, self._admin, timeout=PATIENCE)) as admin:
            admin.request("GET", path)
            reply = admin.getresponse()
            if reply.status != 200:
                raise http.client.HTTPException(f"{path} answered {reply.status}")
            return reply.read().decode()


@dataclass(frozen=True)
class Sites:
    """What is sent to `entrance` passes through `near` and `far`, and comes out at `exit`."""

    near: Site
    far: Site
    entrance: tuple[str, int]
    exit: socket.socket


@contextmanager
def running_sites(*options: str) -> Iterator[Sites]:
    """Both sites get the options."""
    with ExitStack() as stack:
        try:
            sites = _start(stack, options)
        except OSError as error:
            raise StartError(f"cannot start the demo's sites: {error}") from None
        yield sites


def _start(stack: ExitStack, options: Sequence[str]) -> Sites:
    folder = Path(tempfile.mkdtemp(prefix="sendonce-demo-", dir=temporary_folder()))
    guard = [sys.executable, "-I", "-S", "-c", _GUARD, str(folder)]
    group = stack.enter_context(subprocess.Popen(guard, stdin=subprocess.PIPE, process_group=0)).pid

    key = folder / "site.pem"
    write_key(key)
    listener = stack.enter_context(socket.create_server((HOST, 0)))
    target = f"{HOST}:{listener.getsockname()[1]}"
    link, entrance, far_admin, near_admin = (reserve_port(stack) for _ in range(4))

    def start(admin: int, *arguments: str) -> Site:
        common = ["--key", str(key), "--log-level", "warning", *options]
        site = Site([*arguments, *common], admin, folder, group)
        stack.callback(site.stop)
        site.wait_ready()
        return site

    far = start(far_admin, "serve", "--listen", f"{HOST}:{link}", "--allow", target)
    near = start(near_admin, "connect", f"{HOST}:{link}", "--forward", f"{entrance}={target}")
    return Sites(near, far, (HOST, entrance), listener)


def reserve_port(stack: ExitStack) -> int:
    """Until a site has it, a port that was only found free could go to any new connection."""
    sock = stack.enter_context(socket.socket())
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind((HOST, 0))
    port: int = sock.getsockname()[1]
    if sys.platform != "linux":  # Only Linux lets a listener share it.
        sock.close()
    return port


def _environment() -> dict[str, str]:
    """Without the settings of a real site, or a proxy that the link would be sent to."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SENDONCE_") and not name.lower().endswith("_proxy")
    }
