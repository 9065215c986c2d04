"""The network between the sites."""

import itertools
import queue
import select
import socket
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from .net import Server, dial, reset, reset_on_close, spawn

UP, DOWN = 0, 1


@dataclass(eq=False)
class _Connection:
    near: socket.socket
    far: socket.socket
    frozen: bool = False
    active_at: float = field(default_factory=time.monotonic)

    def cut(self, reset=False):
        for sock in (self.near, self.far):
            with suppress(OSError):
                if reset:
                    reset_on_close(sock)
                sock.shutdown(socket.SHUT_RDWR)


class Relay(Server):
    """Counts bytes both ways, and can delay, throttle, freeze or cut them.

    Set these at any time:

    - `backends`: ports. New connections take them in turn, passing over any that refuses, as
      behind a load balancer. With none, new connections are reset.
    - `rtt`: seconds added to a round trip. `mbit`: the rate each way, or 0 for no limit.
    - `idle_timeout`: seconds of silence after which a connection is cut.
    """

    def __init__(self, *backends, rtt=0, mbit=0, idle_timeout=None):
        self.backends = list(backends)
        self.rtt, self.mbit, self.idle_timeout = rtt, mbit, idle_timeout
        self._turns = itertools.count()
        self._carried = [0, 0]
        self._free_at = [0.0, 0.0]
        self._lock = threading.Lock()
        self._open = set()
        self._gate = threading.Event()
        self._gate.set()
        self._passing = [threading.Event(), threading.Event()]
        for way in self._passing:
            way.set()
        super().__init__(self._relay)

    @property
    def carried(self):
        return sum(self._carried)

    @property
    def carried_up(self):
        """Bytes from the side that dialled."""
        return self._carried[UP]

    @property
    def carried_down(self):
        return self._carried[DOWN]

    @property
    def connections(self):
        return len(self._open)

    def cut(self, reset=True):
        """Close every open connection, as a middlebox that lost its state does.

        Without `reset` there is only a FIN, and a site that is sending may find its window shut.
        """
        for connection in self._open.copy():
            connection.cut(reset)

    def freeze(self):
        """Silently drop all further traffic on open connections. New ones still work."""
        for connection in self._open.copy():
            connection.frozen = True

    def switch(self, *backends):
        """Send new connections to these ports."""
        self.backends = list(backends)

    @contextmanager
    def outage(self):
        """Cut every connection, and refuse new ones until the block ends."""
        with self._lock:
            backends, self.backends = self.backends, []
        self.cut()
        try:
            yield
        finally:
            self.backends = backends

    @contextmanager
    def holding(self):
        """Keep new connections waiting until the block ends."""
        self._gate.clear()
        try:
            yield
        finally:
            self._gate.set()

    @contextmanager
    def one_way(self, back=True):
        """Hold all bytes for the side that dialled, or from it, as an endless round trip would."""
        (held := self._passing[DOWN if back else UP]).clear()
        try:
            yield
        finally:
            held.set()

    def close(self):
        super().close()
        self.cut()

    def _dial_backend(self):
        backends, turn = self.backends, next(self._turns)
        for step in range(len(backends)):
            with suppress(OSError):
                return dial(backends[(turn + step) % len(backends)])
        return None

    def _relay(self, near):
        self._gate.wait()
        if (far := self._dial_backend()) is None:
            reset(near)
            return
        with far:
            far.settimeout(None)
            connection = _Connection(near, far)
            with self._lock:
                if not self.backends:  # An outage began while we dialled.
                    return
                self._open.add(connection)
            back = spawn(self._pump, connection, far, near, DOWN)
            self._pump(connection, near, far, UP)
            back.join()
            self._open.discard(connection)

    def _pump(self, connection, source, sink, way):
        in_flight = queue.SimpleQueue()
        delivery = spawn(self._deliver, connection, in_flight, sink)
        with suppress(OSError):
            if self.mbit:  # A short queue, where loopback would buffer megabytes.
                queue_bytes = max(1 << 16, int(self.mbit * 1e6 / 8 * 0.005))
                source.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, queue_bytes)
            while data := self._receive(connection, source):
                if not connection.frozen:
                    sent_at = self._transmit(len(data), way)
                    in_flight.put((sent_at + self.rtt / 2, data))
                    _sleep_until(sent_at - 0.005)
        in_flight.put((0, b""))
        delivery.join()

    def _receive(self, connection, source):
        if self.idle_timeout:
            readable = select.poll()
            readable.register(source, select.POLLIN)
            while not readable.poll(50):
                if time.monotonic() - connection.active_at > self.idle_timeout:
                    connection.cut()
        # On a slow link, 20 ms of bytes at a time, so that they trickle and don't come in bursts.
        size = max(512, min(1 << 16, int(self.mbit * 2500))) if self.mbit else 1 << 20
        data = source.recv(size)
        connection.active_at = time.monotonic()
        return data

    def _transmit(self, size, way):
        """Count `size` bytes, and return when their last bit has left at the link's rate."""
        with self._lock:
            self._carried[way] += size
            now, mbit = time.monotonic(), self.mbit
            busy = size * 8 / (mbit * 1e6) if mbit else 0
            self._free_at[way] = max(self._free_at[way], now) + busy
            return self._free_at[way]

    def _deliver(self, connection, in_flight, sink):
        try:
            while (item := in_flight.get())[1]:
                _sleep_until(item[0])
                self._passing[DOWN if sink is connection.near else UP].wait()
                sink.sendall(item[1])
            if not connection.frozen:
                sink.shutdown(socket.SHUT_WR)
        except OSError:
            if not connection.frozen:
                connection.cut()


def _sleep_until(moment):
    if (seconds := moment - time.monotonic()) > 0:
        time.sleep(seconds)
