"""Two sites, the network between them, and an application behind the far one."""

import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from .net import HOST, dial, free_port, wait_until
from .origin import Origin
from .relay import Relay
from .site import Site, write_key


def _links(sites, role):
    samples = [sample for site in sites if site.role == role for sample in site.samples()]
    return sum(sample.value for sample in samples if sample.name == "sendonce_links_up")


class Pair(ExitStack):
    """Both sites, up and ready. Connect to `port` to reach `origin`.

    `serve` and `connect` are extra arguments for `far` and `near`, and `both` for each. `env` and
    `preamble` apply to each. With `link=False` the sites talk directly, which keeps the relay's
    own CPU out of a speed measurement. With `start=False`, start them with `serve` and `connect`.

    Leaving the `with` block without an exception checks every site for leaks and logged crashes,
    so close your sockets first. `check=False` turns that off.
    """

    def __init__(
        self,
        handler=None,
        serve=(),
        connect=(),
        *,
        both=(),
        link=True,
        rtt=0,
        mbit=0,
        idle_timeout=None,
        env=None,
        preamble=None,
        start=True,
        check=True,
    ):
        super().__init__()
        self._extra = {"serve": [*both, *serve], "connect": [*both, *connect]}
        self._options = {"env": env, "preamble": preamble}
        self._through_relay = link
        self.sites = []
        try:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
            self.key = write_key(self.folder / "site.pem")
            self.origin = self.enter_context(Origin(handler))
            self.listen, self.port = free_port(), free_port()
            self.link = self.enter_context(
                Relay(self.listen, rtt=rtt, mbit=mbit, idle_timeout=idle_timeout)
            )
            if start:
                self._start_both()
        except BaseException:
            self.__exit__(*sys.exc_info())
            raise
        self._checks = check

    def _start_both(self):
        # The relay holds the first dial, so the two can load at once with no failed attempt.
        with self.link.holding():
            self.far = self.serve(ready=not self._through_relay)
            self.near = self.connect(ready=False)
            self.far.wait_ready()
        self.settle()

    def serve(self, *arguments, listen=None, **options):
        """Start a far site. On another port than `self.listen`, it is a second replica."""
        address = f"{HOST}:{listen or self.listen}"
        ours = ["--listen", address, "--allow", self.origin.address]
        return self._add("serve", [*ours, *arguments], options)

    def connect(self, *arguments, peers=None, port=None, **options):
        """Start a near site that forwards `port` to the origin. `peers` are ports or addresses."""
        peers = peers or [self.link.port if self._through_relay else self.listen]
        forward = f"{HOST}:{port or self.port}={self.origin.address}"
        peers = [f"{HOST}:{peer}" if isinstance(peer, int) else peer for peer in peers]
        return self._add("connect", [*peers, "--forward", forward, *arguments], options)

    def _add(self, role, arguments, options):
        arguments = [role, "--key", self.key, *self._extra[role], *arguments]
        site = self.enter_context(Site(*arguments, **self._options | options))
        self.sites.append(site)
        return site

    def settle(self):
        """Wait until the running sites are ready, and measure leaks from this state on."""
        running = [site for site in self.sites if site.running or site.process.returncode > 0]
        for site in running:
            site.wait_ready()
        # `connect` is ready a moment before `serve` has the link. A test may link to a peer
        # of its own, so the two counts need not ever agree.
        with suppress(AssertionError):
            wait_until(lambda: _links(running, "serve") >= _links(running, "connect"), 10)
        for site in running:
            site.take_baseline()

    def restart(self):
        """Kill both sites without warning, and start them again."""
        self.near.kill()
        with self.link.holding():
            self.far.start(ready=not self._through_relay)
            self.near.start(ready=False)
            self.far.wait_ready()
        self.settle()

    def dial(self):
        return dial(self.port)

    def upload(self, data):
        return self.origin.upload(self.port, data)

    def download(self, data):
        return self.origin.download(self.port, data)

    def carried(self):
        """Bytes that have crossed the relay, read once the last acknowledgements are over.

        Silence alone does not show that: on a busy machine, a site may be waiting for a core.
        """
        for _ in range(100):
            before, was_busy = self.link.carried, any(site.busy for site in self.sites)
            time.sleep(0.05 + self.link.rtt)
            if self.link.carried == before and not was_busy:
                break
        return self.link.carried

    def cost(self, data, *, download=False):
        """Bytes that cross the link, both ways and TLS included, to transfer `data`."""
        before = self.link.carried
        (self.download if download else self.upload)(data)
        return self.carried() - before

    def check(self):
        for site in self.sites:
            site.check()

    def __exit__(self, kind, *rest):
        if kind is None and self._checks:
            # As a callback, a failed check still stops the sites, and has them print their logs.
            self.callback(self.check)
        return super().__exit__(kind, *rest)
