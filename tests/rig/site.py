"""One sendonce process, seen through its log and its admin listener."""

import functools
import http.client
import json
import re
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from .net import HOST, PATIENCE, free_port, wait_until
from .process import Process, environment

_CRASH = re.compile(r"Traceback \(most|was never (retrieved|awaited)|Task was destroyed")
_ZERO_AT_REST = ("sendonce_streams_active", "sendonce_buffer_used_bytes")
_STEADY_AT_REST = ("process_open_fds", "sendonce_tasks")
# A store opens connections as it needs them, and keeps them.
_STORE_ALLOWANCE = 32
# Found now, since the first test that needs a key may be one that hides this folder.
_TEMPORARY = tempfile.gettempdir()


def command(preamble=None):
    """The `sendonce` command. `preamble` is Python source that runs first, in the same process."""
    if not preamble:
        return [sys.executable, "-m", "sendonce.proxy"]
    main = "import runpy; runpy.run_module('sendonce.proxy', run_name='__main__')"
    return [sys.executable, "-c", f"{preamble}\n{main}"]


def run(*arguments, env=None, preamble=None, cwd=None, seconds=PATIENCE):
    """Run a sendonce command to its end. The result has `returncode`, `stdout` and `stderr`."""
    return subprocess.run(
        [*command(preamble), *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        env=environment(env),
        cwd=cwd,
        timeout=seconds,
    )


@functools.cache
def _shared_key():
    with tempfile.TemporaryDirectory(dir=_TEMPORARY) as folder:
        made = run("keygen", path := Path(folder, "site.pem"))
        if made.returncode:
            raise AssertionError(f"keygen failed:\n{made.stderr}")
        return path.read_bytes()


def write_key(path):
    """Write the key that this test process uses throughout. For another, run `keygen`."""
    path = Path(path)
    path.touch(0o600)
    path.write_bytes(_shared_key())
    return str(path)


class Site(Process):
    """`Site("serve", "--key", key, ...)` starts one, and waits until it is ready.

    With `ready=False` it returns at once: follow with `wait_alive` or `wait_ready`.
    """

    def __init__(self, *arguments, env=None, preamble=None, ready=True):
        self.role, self.admin = arguments[0], free_port()
        self._baseline = {}
        self._earlier_logs = ""
        super().__init__([*command(preamble), *arguments, "--admin", f"{HOST}:{self.admin}"], env)
        if ready:
            try:
                self.wait_ready()
            except BaseException:
                self.__exit__(*sys.exc_info())
                raise

    def start(self, ready=True):
        """Start again, with the same arguments and an empty log. Kills it first if it runs."""
        self.kill()
        self._earlier_logs += self.log
        self._baseline = {}
        self._launch()
        if ready:
            self.wait_ready()

    restart = start

    def request(self, path):
        """The status and body of an admin route."""
        with closing(http.client.HTTPConnection(HOST, self.admin, timeout=PATIENCE)) as admin:
            admin.request("GET", path, headers={"Connection": "close"})
            reply = admin.getresponse()
            return reply.status, reply.read().decode()

    def get(self, path):
        status, body = self.request(path)
        if status != 200:
            raise AssertionError(f"{path} answered {status}: {body}")
        return body

    def status(self):
        return json.loads(self.get("/status"))

    @property
    def ready(self):
        return self.request("/readyz")[0] == 200

    def wait_alive(self):
        self._wait_for_route("/healthz", 200)

    def wait_ready(self):
        self._wait_for_route("/readyz", 200)

    def wait_unready(self):
        self._wait_for_route("/readyz", 503)

    def _wait_for_route(self, path, status):
        def answers():
            if not self.running:
                raise AssertionError(f"the site exited with status {self.wait()}:\n{self.log}")
            return self.request(path)[0] == status

        wait_until(answers, what=f"{path} to answer {status}")

    def samples(self):
        """Every sample of one scrape, each with `name`, `labels` and `value`."""
        families = text_string_to_metric_families(self.get("/metrics"))
        return [sample for family in families for sample in family.samples]

    def metric(self, name, /, **labels):
        """The sum over the samples that have these labels. An unknown name is a KeyError."""
        named = [sample for sample in self.samples() if sample.name == name]
        if not named:
            raise KeyError(f"no metric {name}")
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())

    def wait_for_metric(self, name, value, /, **labels):
        """Wait until a metric equals a number, or satisfies a function."""
        wanted = value if callable(value) else lambda now: now == value
        wait_until(lambda: wanted(self.metric(name, **labels)), what=f"{name} to be {value}")

    def _gauges(self, names):
        totals = {}
        for sample in self.samples():
            if sample.name in names:
                totals[sample.name] = totals.get(sample.name, 0) + sample.value
        return totals

    def take_baseline(self):
        """Note the descriptors and tasks that the site has at rest, with its links up."""
        allowance = _STORE_ALLOWANCE if "--cache" in self.argv else 0
        now = self._gauges(_STEADY_AT_REST)
        self._baseline = {name: value + allowance for name, value in now.items()}

    def check_leaks(self, seconds=20):
        """Wait until streams and buffers are at zero, and the rest no higher than the baseline."""
        limits = dict.fromkeys(_ZERO_AT_REST, 0) | self._baseline
        over = {}

        def at_rest():
            nonlocal over
            if self.process.poll() == 0:  # It was already stopping.
                return True
            over = {name: now for name, now in self._gauges(limits).items() if now > limits[name]}
            return not over

        try:
            wait_until(at_rest, seconds)
        except AssertionError:
            raise AssertionError(f"the site leaked: it has {over}, against {limits}") from None

    def check_log(self):
        log = self._earlier_logs + self.log
        if crash := _CRASH.search(log):
            start = max(0, crash.start() - 500)
            raise AssertionError(f"the site logged a crash:\n{log[start : start + 5000]}")

    def check(self):
        """Fail on a crash in the log or, if the site still runs, on a leak."""
        self.check_log()
        if self.running:
            self.check_leaks()
            self.check_log()
