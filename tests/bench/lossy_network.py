"""Two hosts, each a network namespace, and between them a path that delays and loses packets."""

import ctypes
import fcntl
import os
import random
import select
import struct
import subprocess
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from tests.rig import spawn

from .machine import Unavailable, need

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x1, 0x1000
_DEVICE = "path"


class Host(ExitStack):
    """A thread in a namespace of its own. Its sockets, threads and processes are there too."""

    def __init__(self, address):
        super().__init__()
        self.address = address
        self._thread = self.enter_context(ThreadPoolExecutor(1))

    def run(self, work, *arguments, **options):
        return self._thread.submit(work, *arguments, **options).result()

    def plug_in(self, neighbour):
        """A descriptor that carries its packets to and from `neighbour`."""
        return self.run(self._plug_in, neighbour)

    def _plug_in(self, neighbour):
        ip = need("ip")
        if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
            why = os.strerror(ctypes.get_errno())
            raise Unavailable(f"this needs root, to make network namespaces ({why})")
        try:
            device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            self.callback(os.close, device)
            request = struct.pack("16sH22x", _DEVICE.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(device, _TUNSETIFF, request)
        except OSError as error:
            raise Unavailable(f"this needs /dev/net/tun ({error.strerror})") from None
        # The route sets CUBIC, so that the result does not depend on this machine's default.
        script = f"""
            link set lo up
            link set {_DEVICE} up
            address add {self.address} dev {_DEVICE}
            route add {neighbour.address} dev {_DEVICE} congctl cubic
        """
        subprocess.run([ip, "-batch", "-"], input=script.strip(), text=True, check=True)
        return device


class LossyNetwork(ExitStack):
    """`loss` is the share of packets dropped each way, and may be set at any time."""

    def __init__(self, mbit, rtt):
        super().__init__()
        self.loss = 0.0
        self._byte_seconds, self._rtt = 8 / (mbit * 1e6), rtt
        self._closing = threading.Event()
        with ExitStack() as stack:
            self.near = stack.enter_context(Host("192.0.2.1"))
            self.far = stack.enter_context(Host("192.0.2.2"))
            ends = self.near.plug_in(self.far), self.far.plug_in(self.near)
            for source, sink in (ends, ends[::-1]):
                stack.callback(spawn(self._forward, source, sink).join)
            stack.callback(self._closing.set)
            self.push(stack.pop_all())

    def _forward(self, source, sink):
        """A bottleneck that queues one round trip's worth, and then half the round trip."""
        travelling, busy_until, chance = deque(), 0.0, random.Random(source)
        while not self._closing.is_set():
            wait = max(0, travelling[0][0] - time.monotonic()) if travelling else 0.1
            readable = select.select([source], [], [], wait)[0]
            now = time.monotonic()
            if readable:
                packet = os.read(source, 1 << 16)
                if chance.random() >= self.loss and busy_until < now + self._rtt:
                    busy_until = max(busy_until, now) + len(packet) * self._byte_seconds
                    travelling.append((busy_until + self._rtt / 2, packet))
            while travelling and travelling[0][0] <= now:
                with suppress(OSError):
                    os.write(sink, travelling.popleft()[1])
