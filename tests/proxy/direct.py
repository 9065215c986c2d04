"""Listeners joined straight to targets, with no link between, on a loop in another thread."""

import asyncio
import os
import subprocess
from dataclasses import replace

import uvloop

from sendonce.proxy.egress import Targets
from sendonce.proxy.errors import OpenError
from sendonce.proxy.ingress.listeners import Listeners
from sendonce.proxy.notices import Notices
from sendonce.proxy.settings.model import Address, Forward, Settings
from sendonce.proxy.transport import async_io
from tests.rig.net import HOST, PATIENCE, free_port, spawn, wait_until
from tests.tools import require

BASE = Settings("connect", "test", allow=("127.0.0.1:*", "[::1]:*", "localhost:*"))


def local(port=None):
    return Address(HOST, port or free_port())


def forward_to(port, host=HOST, **options):
    listen = local()
    return Forward(str(listen), listen, Address(host, port), **options)


def curl(*arguments):
    command = [require("curl"), "-q", "-sS", "--max-time", str(PATIENCE), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env={"PATH": os.environ["PATH"]})


def echo(sock):
    while data := sock.recv(1 << 16):
        sock.sendall(data)


class Direct:
    def __init__(self):
        self.opened = []
        self.streams = set()
        self.failure = None
        self.read_size = 1 << 20
        self.link_up = asyncio.Event()
        self.link_up.set()
        self.targets = Targets(BASE)
        self.listeners = Listeners(self, Notices())
        self.loop_errors = []
        self._loop = uvloop.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: self.loop_errors.append(context))
        self._thread = spawn(self._loop.run_forever)

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)

    def call(self, function, *arguments):
        async def call():
            return function(*arguments)

        return self.run(call())

    def apply(self, *forwards, **changes):
        settings = replace(BASE, forwards=forwards, **changes)
        self.call(self.targets.update, settings)
        self.call(self.listeners.apply, settings)

    def stop(self):
        self.call(self.listeners.close)
        try:
            wait_until(lambda: not self.listeners.pending, 15, "every client to leave")
            wait_until(lambda: not self.streams, 15, "every stream to end")
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
        assert not self.loop_errors

    async def open(self, request, forward, peer):
        self.opened.append((request, forward, peer))
        await self.link_up.wait()
        if self.failure is not None:
            raise OpenError(self.failure, "it failed\r\nX-Injected: yes")
        return _Stream(self, await self.targets.dial(request, "test"))


class _Stream:
    def __init__(self, direct, target):
        self._direct = direct
        self._target = target

    def abort(self):
        self._target.abort()

    def join(self, connection):
        task = asyncio.create_task(self._carry(connection, self._target))
        self._direct.streams.add(task)
        task.add_done_callback(self._direct.streams.discard)

    async def _carry(self, one, other):
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._pump(one, other))
                group.create_task(self._pump(other, one))
        except* OSError:
            one.abort()
            other.abort()
        else:
            one.close()
            other.close()

    async def _pump(self, source, sink):
        """Reads only when called back, so that hiding buffered bytes hangs a test."""
        while True:
            await async_io.readable(source)
            buffer = memoryview(bytearray(self._direct.read_size))
            try:
                count = source.recv_into(buffer)
            except BlockingIOError:
                continue
            if not count:
                sink.end()
                return
            await async_io.send_all(sink, buffer[:count])
