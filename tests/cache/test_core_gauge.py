"""Where brief work runs: on threads only while the site needs more than one core, and gets it."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from sendonce.cache.core_gauge import PERIOD, RETRY_SECONDS, Clocks, CoreGauge
from sendonce.cache.threads import Threads
from tests.cache.support import MIB


class Machine:
    def __init__(self):
        self.clocks = Clocks(100.0, 0.0, 0.0)
        self.gauge = CoreGauge(lambda: self.clocks.wall, lambda: self.clocks)

    def run(self, loop, process, seconds=1.01 * PERIOD):
        """With the event loop and the whole process using so many cores."""
        wall, on_loop, in_all = self.clocks
        self.clocks = Clocks(wall + seconds, on_loop + loop * seconds, in_all + process * seconds)
        return self.gauge.threads_pay()


def test_a_site_that_waits_for_its_link_uses_no_threads():
    machine = Machine()
    assert not any(machine.run(loop=0.6, process=1.5) for _ in range(30))


def test_a_saturated_site_keeps_its_threads_while_they_get_another_core():
    machine = Machine()
    assert machine.run(loop=0.98, process=1.0)
    assert all(machine.run(loop=0.4, process=1.8) for _ in range(30))


def test_with_no_core_to_spare_threads_are_only_tried_now_and_then():
    machine = Machine()
    tried = [machine.run(loop=0.95, process=1.0) for _ in range(round(10 * RETRY_SECONDS / PERIOD))]
    assert 8 <= sum(tried) <= 10


def test_a_pause_in_the_traffic_does_not_put_the_next_try_off():
    machine = Machine()
    assert machine.run(loop=0.98, process=1.0)
    assert not machine.run(loop=0.01, process=0.02, seconds=5)
    assert machine.run(loop=0.98, process=1.0)


@pytest.fixture(params=[True, False, None])
async def threads(request):
    """With a gauge that gives this answer, or with none. Also whether work should stay here."""
    gauge = None if request.param is None else SimpleNamespace(threads_pay=lambda: request.param)
    threads = Threads(1, "test", gauge)
    yield threads, request.param is False
    threads.close()


@pytest.mark.parametrize("work", [threading.get_ident, lambda: 1 / 0])
async def test_brief_work_runs_where_the_gauge_says_and_reports_later(threads, work):
    (threads, stays), outcome = threads, asyncio.get_running_loop().create_future()
    threads.submit_brief(work, lambda *both: outcome.set_result(both))
    assert not outcome.done()
    ran_on, error = await outcome
    if work is threading.get_ident:
        assert (ran_on == threading.get_ident(), error) == (stays, None)
    else:
        assert isinstance(error, ZeroDivisionError)


async def test_work_that_stays_on_the_event_loop_lets_others_in_between_its_steps(threads):
    (threads, stays), loop, events = threads, asyncio.get_running_loop(), []

    def steps(here=threading.get_ident()):  # noqa: B008
        for _ in range(2):
            events.append(threading.get_ident() == here)
            if stays:
                loop.call_soon(events.append, "other")
            yield

    await threads.run_in_steps(steps(), MIB)
    assert events == ([True, "other"] * 2 if stays else [False] * 2)
