"""The application behind the far site."""

import itertools
import random
import time

from .net import HOST, Server, dial, read_exactly


def noise(size, seed=0):
    """Bytes that don't compress, and are the same on every run."""
    source, step = random.Random(seed), 1 << 24
    return b"".join(source.randbytes(min(step, size - at)) for at in range(0, size, step))


def echo(sock):
    while data := sock.recv(1 << 16):
        sock.sendall(data)


def _count_intact(sock, expected):
    """Read `expected`, and return how much of it came before a wrong byte or the end."""
    buffer, have = memoryview(bytearray(min(len(expected), 1 << 20))), 0
    while have < len(expected) and (got := sock.recv_into(buffer)):
        if not expected.startswith(buffer[:got], have):
            break
        have += got
    return have


class Origin(Server):
    """Serves `upload` and `download`, which check every byte, unless given another handler."""

    def __init__(self, handler=None, port=0, host=HOST):
        self._tickets = itertools.count()
        self._jobs = {}
        super().__init__(handler or self.transfer, port, host)

    def transfer(self, sock):
        """The default handler."""
        data, is_upload = self._jobs.pop(int.from_bytes(read_exactly(sock, 8)))
        if is_upload:
            sock.sendall(_count_intact(sock, data).to_bytes(8))
        else:
            sock.sendall(data)

    def upload(self, port, data):
        """Send `data` here through `port`, and return the seconds that it took."""
        return self._run(port, data, is_upload=True)

    def download(self, port, data):
        """Fetch `data` from here through `port`, and return the seconds that it took."""
        return self._run(port, data, is_upload=False)

    def request(self, port, data, *, is_upload=False):
        """A connection on which the transfer has been asked for, for the caller to carry out."""
        ticket = next(self._tickets)
        self._jobs[ticket] = data, is_upload
        sock = dial(port)
        try:
            sock.sendall(ticket.to_bytes(8))
        except OSError:
            sock.close()
            raise
        return sock

    def _run(self, port, data, *, is_upload):
        start = time.perf_counter()
        with self.request(port, data, is_upload=is_upload) as sock:
            if is_upload:
                sock.sendall(data)
                intact = int.from_bytes(read_exactly(sock, 8))
            else:
                intact = _count_intact(sock, data)
            seconds = time.perf_counter() - start
            if intact != len(data):
                raise AssertionError(f"only the first {intact} of {len(data)} bytes were intact")
            if sock.recv(1):
                raise AssertionError("more bytes arrived than were sent")
        return seconds
