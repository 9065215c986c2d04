"""Downloads over a path that loses packets, with sendonce and without."""

import os
import socket
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.rig import HOST, Process, Server, command, write_key

from .lossy_network import LossyNetwork
from .report import at_least
from .traffic import at_once

MBIT, RTT, SECONDS = 50, 0.06, 10
FORWARD = (HOST, 8080)
CASES = [(0, 8, 0.9), (0.005, 1, 5.0), (0.005, 8, 1.3)]
"""The loss, the downloads at once, and the least speed, as a multiple of the direct one."""


def downloads(report):
    with LossyNetwork(MBIT, RTT) as network, ExitStack() as stack:
        near, far = network.near, network.far
        origin = far.run(Server, _send_for_ever, host=far.address)
        stack.callback(far.run, origin.close)
        key = write_key(Path(stack.enter_context(tempfile.TemporaryDirectory()), "site.pem"))
        serve = ["serve", "--key", key, "--allow", origin.address]
        connect = ["connect", far.address, "--key", key]
        connect += ["--forward", f"{FORWARD[1]}={origin.address}"]
        sender = stack.enter_context(far.run(Process, [*command(), *serve]))
        stack.enter_context(near.run(Process, [*command(), *connect]))
        sender.wait_for_log("link up")
        report.table(
            "Packet loss",
            f"New data for {SECONDS} s, at {MBIT} Mbit/s and {RTT * 1000:.0f} ms between two"
            " network namespaces. Direct connections use CUBIC.",
            "Case | Direct, Mbit/s | sendonce, Mbit/s | Ratio | Target",
        )
        for loss, clients, target in CASES:
            network.loss = loss
            direct = near.run(_mbit, (far.address, origin.port), clients)
            proxied = near.run(_mbit, FORWARD, clients)
            report.row(
                f"{loss:.1%} loss, {clients} at once",
                f"{direct:.1f}",
                f"{proxied:.1f}",
                at_least(proxied / direct, target, "{:.2f}"),
            )
            time.sleep(3)  # What the link had queued must not compete with the next case.


def _send_for_ever(sock):
    while True:
        sock.sendall(os.urandom(1 << 16))


def _mbit(address, clients):
    sizes, _ = at_once(_download, [address] * clients)
    return sum(sizes) / SECONDS / 125_000


def _download(address):
    size, deadline = 0, time.monotonic() + SECONDS
    with socket.create_connection(address, 3 * SECONDS) as sock:
        while (data := sock.recv(1 << 20)) and time.monotonic() < deadline:
            size += len(data)
    return size
