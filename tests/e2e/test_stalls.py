"""A name server or a log reader that hangs holds up no stream, and no exit."""

import pytest

from tests.rig import Pair, dial, echo, free_port, wait_until

from .conversations import ping

DEAD_NAMES = """
import os, socket, threading
def getaddrinfo(host, *rest, real=socket.getaddrinfo, **more):
    if str(host).startswith("dead"):
        os.write(2, b"asked for dead name\\n")
        threading.Event().wait()
    return real("127.0.0.1" if str(host).endswith(".test") else host, *rest, **more)
socket.getaddrinfo = getaddrinfo
"""
UNREAD_LOG = """
import fcntl, os
from sendonce.proxy import log_queue
log_queue.MAX_QUEUED = 1000
writing = os.pipe()[1]
fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
os.write(writing, bytes(4096))
os.dup2(writing, 2)
"""


def test_dead_names_cost_other_streams_nothing():
    with Pair(echo, start=False, preamble=DEAD_NAMES, both=["--drain-timeout", 0]) as pair:
        ports = {name: free_port() for name in ("near", *(f"dead-{at}" for at in range(8)))}
        forwards = [f"--forward={port}={it}.test:{pair.origin.port}" for it, port in ports.items()]
        far = pair.serve("--allow", "127.0.0.1:*")
        pair.connect(*forwards, peers=[f"hq.test:{pair.listen}"])
        near_port = ports.pop("near")
        waiting = [dial(port) for port in ports.values() for _ in range(3)]
        wait_until(lambda: far.log.count("asked for dead") == 8)
        with dial(near_port) as sock:
            ping(sock)
        assert far.metric("sendonce_streams_total", outcome="unreachable") == 0
        far.process.terminate()
        assert far.wait() == 0
        for sock in waiting:
            sock.close()


@pytest.mark.parametrize("style", ["text", "json"])
def test_a_log_that_nobody_reads_stops_neither_streams_nor_the_exit(style):
    with Pair(echo, preamble=UNREAD_LOG, both=["--log-format", style]) as pair:
        with pair.dial() as sock:
            while not pair.near.metric("sendonce_log_lines_dropped_total"):
                pair.link.cut()
                ping(sock)
        pair.near.process.terminate()
        assert pair.near.wait() == 0
