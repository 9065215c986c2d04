"""Frames and blocks are freed when their work ends, and never wait for the cycle collector."""

import signal
from contextlib import ExitStack

import pytest

from tests.packed import deflated, prose, revised
from tests.rig import Pair, noise
from tests.servers import Redis

# On a signal, it says how many bytes only the collector could have freed.
WITHOUT_COLLECTOR = """
import gc, signal, sys

def report(*_):
    (control := [bytes(1000)]).append(control)
    del control
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    held = {id(it): it for it in (*gc.garbage, *gc.get_referents(*gc.garbage))}.values()
    size = sum(len(it) for it in held if isinstance(it, (bytes, bytearray, memoryview)))
    print(f"bytes in cycles: {size}", file=sys.stderr, flush=True)

gc.disable()
signal.signal(signal.SIGUSR2, report)
"""


@pytest.fixture(params=["memory", "redis", "disk"])
def flags(request, tmp_path):
    """For each site. In front of a store, memory is too small for the data."""
    with ExitStack() as stack:

        def for_site(role):
            if request.param == "memory":
                return []
            is_redis = request.param == "redis"
            url = stack.enter_context(Redis()).url if is_redis else f"file://{tmp_path}/{role}"
            return ["--cache", url, "--cache-size", "4MiB"]

        yield {role: for_site(role) for role in ("serve", "connect")}


def test_no_data_is_left_in_cycles(flags):
    data, text = noise(12 << 20), prose(3 << 20)
    with Pair(**flags, both=["--unpack", "always"], preamble=WITHOUT_COLLECTOR) as pair:
        for first in (data, deflated(text)):
            pair.upload(first)
        for again in (data, revised(data), deflated(revised(text))):
            assert pair.cost(again) < len(again) / 10
        for site in pair.sites:
            site.process.send_signal(signal.SIGUSR2)
            assert 1000 <= int(site.wait_for_log("bytes in cycles").split()[-1]) < 64 << 10
