"""A site that is only its counts, for testing what the admin listener makes of them."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPResponse
from uuid import UUID, uuid4

import uvloop

from sendonce.cache.stats import TierStats
from sendonce.protocol.counts import ByteCounts
from sendonce.proxy.admin.server import AdminServer
from sendonce.proxy.settings.model import MIB, Address, Forward, Settings
from sendonce.proxy.stats import Stats

HOST = "127.0.0.1"
FILES = Forward("files", Address(HOST, 8080), Address("files.internal", 80))


@dataclass
class CountedSite:
    settings: Settings = field(
        default_factory=lambda: Settings(
            "connect", "branch", forwards=(FILES,), admin=Address(HOST, 0)
        )
    )
    stats: Stats = field(default_factory=Stats)
    uuid: UUID = field(default_factory=uuid4)
    ready: bool = True
    draining: bool = False
    tiers: list[TierStats] = field(default_factory=lambda: [TierStats("memory", capacity=64 * MIB)])

    def buffer_used(self) -> int:
        return 4096

    def cache_stats(self) -> list[TierStats]:
        return self.tiers

    def certificate_expiries(self) -> dict[str, float]:
        return {"link": 4e9}

    def carry(self, sent: ByteCounts, peer: str = "hq") -> None:
        counts = self.stats.peer(peer)
        counts.links_up = 1
        counts.link_sent = sent.plain - sent.reference - sent.delta - sent.compression
        counts.forward(FILES.name).sent = sent


@contextmanager
def serving(site: CountedSite) -> Iterator[int]:
    """Run the site's admin listener on a thread, and yield its port."""
    loop = uvloop.new_event_loop()
    server = AdminServer(site)
    loop.run_until_complete(server.start())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield server.port
    finally:
        asyncio.run_coroutine_threadsafe(server.close(), loop).result(5)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def request(port: int, path: str, method: str = "GET") -> tuple[HTTPResponse, str]:
    connection = HTTPConnection(HOST, port, timeout=10)
    try:
        connection.request(method, path)
        answer = connection.getresponse()
        return answer, answer.read().decode()
    finally:
        connection.close()
