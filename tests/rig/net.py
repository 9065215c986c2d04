"""Ports, sockets and waiting."""

import random
import socket
import struct
import threading
import time
from contextlib import suppress

HOST = "127.0.0.1"
PATIENCE = 60
"""Seconds before a wait fails. Long, since only a failing test spends them."""

# Below the ephemeral range, so that no outgoing connection takes a port before a site binds it.
_BATCH = 50
_BATCH_STARTS = range(12000, 32000, _BATCH)
_claims = []
_unused = []
_ports_lock = threading.Lock()


def _claim_batch():
    """Holding the first port's UDP twin keeps other test processes off the batch until we exit."""
    for start in random.SystemRandom().sample(_BATCH_STARTS, len(_BATCH_STARTS)):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, start))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return range(start, start + _BATCH)
    raise RuntimeError("every batch of test ports is taken")


def free_port():
    """A port that nothing listens on, and that no other caller in any process will be given."""
    with _ports_lock:
        while True:
            if not _unused:
                _unused.extend(_claim_batch())
            port = _unused.pop()
            with suppress(OSError), socket.create_server((HOST, port)):
                return port


def dial(port, timeout=PATIENCE):
    sock = socket.create_connection((HOST, port), timeout)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def dial_narrow(port):
    """With a small receive buffer, so that a reader's pause reaches its site at once."""
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    sock.settimeout(PATIENCE)
    sock.connect((HOST, port))
    return sock


def reset_on_close(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def reset(sock):
    reset_on_close(sock)
    sock.close()


def read_exactly(sock, size):
    data, have = bytearray(size), 0
    while have < size:
        got = sock.recv_into(memoryview(data)[have:])
        if not got:
            raise EOFError(f"the stream ended after {have} of {size} bytes")
        have += got
    return data


def read_to_end(sock):
    """All up to a clean end. A reset raises ConnectionResetError."""
    data = bytearray()
    while piece := sock.recv(1 << 18):
        data += piece
    return data


def read_until_reset(sock):
    """All up to a reset. A clean end fails."""
    data = bytearray()
    try:
        while piece := sock.recv(1 << 18):
            data += piece
    except ConnectionResetError:
        return data
    raise AssertionError(f"the stream ended cleanly after {len(data)} bytes, and was not reset")


def wait_until(check, seconds=PATIENCE, what=None):
    """The first true answer of `check`, for which an OSError means "not yet"."""
    deadline, pause = time.monotonic() + seconds, 0.005
    while True:
        with suppress(OSError):
            if answer := check():
                return answer
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what or 'a condition'}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)


def spawn(work, *args):
    thread = threading.Thread(target=work, args=args, daemon=True)
    thread.start()
    return thread


class Server:
    """Runs `handler(socket)` in a thread for each connection, and closes it afterwards."""

    def __init__(self, handler, port=0, host=HOST):
        self.handler = handler
        self._listener = socket.create_server((host, port), backlog=4096)
        self.port = self._listener.getsockname()[1]
        self.address = f"{host}:{self.port}"
        self.accepted = 0
        self._closed = False
        self._acceptor = spawn(self._accept)

    def _accept(self):
        while not self._closed:
            with suppress(OSError):
                sock, _ = self._listener.accept()
                if self._closed:
                    sock.close()
                else:
                    self.accepted += 1
                    spawn(self._serve, sock)

    def _serve(self, sock):
        with sock, suppress(OSError, EOFError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.handler(sock)

    def close(self):
        """Stop listening. Open connections go on."""
        if not self._closed:
            self._closed = True
            # Closing a listener does not wake a thread in accept(), but a connection does.
            with suppress(OSError):
                socket.create_connection(self._listener.getsockname(), 5).close()
            self._acceptor.join(5)
            self._listener.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
