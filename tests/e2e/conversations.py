"""Small conversations that the end-to-end tests share."""

import queue
import select
import socket
from concurrent.futures import Future
from contextlib import ExitStack, suppress

from tests.rig import dial, read_exactly, spawn
from tests.rig.net import PATIENCE

MIB = 1 << 20
# Bytes before a reset are given up at once. Those of a complete reply must not be.
IMPATIENT = """
from sendonce.protocol import states
for state, traits in states.TRAITS.items():
    if traits.patience == states.PATIENCE:
        states.TRAITS[state] = traits._replace(patience=0)
"""


def ping(sock, message=b"ping"):
    """Check that an echoing origin answers on this stream."""
    sock.sendall(message)
    assert read_exactly(sock, len(message)) == message


def open_echo(port):
    sock = dial(port)
    ping(sock)
    return sock


def in_background(work, *arguments):
    """A future. Its thread is a daemon, so a failing test does not wait for it."""
    future = Future()

    def run():
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    spawn(run)
    return future


class Ends(ExitStack):
    """An origin's handler that hands each connection to the test, which then holds both ends."""

    def __init__(self):
        super().__init__()
        self.sockets = []
        self._accepted = queue.SimpleQueue()

    def __call__(self, sock):
        self._accepted.put(sock.dup())

    def open(self, port, dial=dial):
        """The client's and the server's socket of a new stream."""
        client = self.enter_context(dial(port))
        server = self.enter_context(self._accepted.get(timeout=PATIENCE))
        server.settimeout(PATIENCE)
        self.sockets += client, server
        return client, server


def pass_on(source, sink, data):
    """Write `data` at one end of a stream, and check it at the other."""
    sending = in_background(source.sendall, data)
    intact = read_exactly(sink, len(data)) == data
    assert intact
    sending.result()


def fill(writers, data):
    """Write `data` to each socket until none takes any more, and return how much each took."""
    taken = dict.fromkeys(writers, 0)
    while ready := select.select([], writers, [], 1)[1]:
        for sock in ready:
            assert taken[sock] < len(data), "the sender was never blocked"
            with suppress(BlockingIOError):
                taken[sock] += sock.send(memoryview(data)[taken[sock] :], socket.MSG_DONTWAIT)
    return taken
