"""Look-ups, against a stand-in for the system's resolver, so that no query leaves the machine."""

import asyncio
import socket
import threading
from collections import Counter

import pytest

from sendonce.cache import resolver
from sendonce.cache.resolver import Resolver
from tests.cache.support import running, store_stats, until
from tests.rig import HOST, Server, echo


class NameServer:
    """Names that start with `dead` hang until `wake` is set, and then fail."""

    def __init__(self):
        self.asked, self.wake, self.addresses = Counter(), threading.Event(), [HOST]

    def __call__(self, host, port, *_, **__):
        self.asked[host] += 1
        if host.startswith("dead"):
            self.wake.wait()
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return [
            (socket.AF_INET, socket.SOCK_STREAM, 6, "", (ip, port or 0)) for ip in self.addresses
        ]


@pytest.fixture
def names(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", names := NameServer())
    yield names
    names.wake.set()


async def test_dead_names_hold_up_no_other_and_each_is_asked_for_once(names):
    one = Resolver()
    dead = [asyncio.create_task(one.resolve(f"dead-{at % 100}.test")) for at in range(1000)]
    await until(lambda: len(names.asked) == 100)
    assert await one.resolve("near.test")
    names.wake.set()
    errors = await asyncio.gather(*dead, return_exceptions=True)
    assert {(type(it), it.errno) for it in errors} == {(socket.gaierror, socket.EAI_AGAIN)}
    assert set(names.asked.values()) == {1}


async def test_no_answer_is_kept(names):
    one = Resolver()
    for names.addresses in ([HOST], ["127.0.0.2"]):
        assert [place[4][0] for place in await one.resolve("moving.test")] == names.addresses


async def test_a_caller_that_gives_up_spoils_nothing_and_frees_no_thread(names, monkeypatch):
    monkeypatch.setattr(resolver, "MAX_LOOKUPS", 1)
    one = Resolver()
    leaving, staying = (asyncio.create_task(one.resolve("dead.test")) for _ in range(2))
    await until(lambda: names.asked)
    leaving.cancel()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(one.resolve("near.test"), 0.1)
    assert list(names.asked) == ["dead.test"]
    names.wake.set()
    with pytest.raises(socket.gaierror):
        await staying
    assert await one.resolve("near.test")


async def test_a_dial_goes_on_to_the_next_address(names):
    names.addresses = ["127.0.0.2", HOST]
    with Server(echo) as server, await Resolver().connect("two.test", server.port) as sock:
        assert sock.getpeername() == (HOST, server.port)


async def test_a_redis_whose_name_is_dead_takes_one_thread_however_often_it_is_tried(names):
    async with running("redis://dead.test") as cache:
        await until(lambda: store_stats(cache).operations > 1)
        assert names.asked == {"dead.test": 1}
        names.wake.set()
        await until(lambda: "does not resolve" in store_stats(cache).problem)
