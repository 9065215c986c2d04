"""A peer that is alive is never taken for one that has restarted."""

import subprocess
import sys

import pytest

from tests.rig import HOST, Pair, Process, command, echo, read_until_reset

from .conversations import Ends, open_echo, ping

NEVER = 600
SEAT = """
from sendonce.proxy.session.instance_id import InstanceId
from sendonce.proxy.settings.model import Settings
print((seat := InstanceId(Settings("connect", "branch"))).value.hex(), flush=True)
import time; time.sleep(600)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="seats are random elsewhere")


def start_twin(pair, port):
    """A `connect` with no listener of its own, as like the last one as can be."""
    flags = ["--key", pair.key, "--admin", 0, "--allow", pair.origin.address]
    return pair.enter_context(Process([*command(), "connect", f"{HOST}:{port}", *flags]))


def test_identical_connects_do_not_cost_each_other_their_streams():
    with Pair(echo, start=False) as pair:
        far = pair.serve("--forward", f"{pair.port}={pair.origin.address}")
        start_twin(pair, pair.link.port).wait_for_log("link up")
        with open_echo(pair.port) as client:
            with pair.link.outage():
                far.wait_for_metric("sendonce_links_up", 0)
                start_twin(pair, pair.listen).wait_for_log("link up")
            ping(client)


def test_a_restart_is_noticed_beside_an_identical_process():
    with Pair(ends := Ends(), serve=["--resume-timeout", NEVER], start=False) as pair, ends:
        far = pair.serve("--forward", f"{pair.port}={pair.origin.address}")
        first = start_twin(pair, pair.listen)
        client, _ = ends.open(pair.port)
        start_twin(pair, pair.listen)
        far.wait_for_metric("sendonce_links_up", 2)
        first.kill()
        start_twin(pair, pair.listen)
        assert read_until_reset(client) == b""


def test_the_same_host_name_in_two_network_namespaces_gives_two_seats():
    apart = ["unshare", "--net"]
    if subprocess.run(["sh", "-c", "unshare --net true"], capture_output=True).returncode:
        pytest.skip("making a network namespace needs root and unshare")
    argv = [*apart, sys.executable, "-c", SEAT]
    with Process(argv) as one, Process(argv) as other:
        assert one.wait_for_log("^[0-9a-f]{32}$") != other.wait_for_log("^[0-9a-f]{32}$")
