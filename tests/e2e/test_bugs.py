"""An error that nobody foresaw is logged, and the site goes on. Each test plants one."""

import pytest

from tests.rig import Pair, dial, echo, noise, wait_until

from .conversations import MIB, open_echo, ping

PLANT = """
import itertools, sendonce.{module} as module
real, calls = module.{method}, itertools.count()
def planted(*arguments, **options):
    if next(calls) < {times}:
        raise RuntimeError("planted")
    return real(*arguments, **options)
module.{method} = planted
"""


def bug(where, times=10**9):
    module, method = where.split(":")
    return PLANT.format(module=module, method=method, times=times)


def test_dialling_goes_on():
    with Pair(echo, start=False, check=False) as pair:
        pair.serve()
        near = pair.connect(preamble=bug("proxy.session.dialler:Dialler._link", times=1))
        near.wait_for_log("RuntimeError: planted")
        open_echo(pair.port).close()


def test_a_failing_step_of_the_sweep_skips_no_other_and_is_logged_once():
    preamble = bug("proxy.session.registry:SessionRegistry.sweep")
    preamble += (
        "import sendonce.proxy.egress as e; e.Targets.refresh = lambda _: print('last step')"
    )
    with Pair(start=False, check=False, env={"PYTHONUNBUFFERED": 1}) as pair:
        far = pair.serve("--link-timeout", 0.4, preamble=preamble)
        far.wait_for_log("last step", count=3)
        assert far.log.count("RuntimeError: planted") == 1


def test_a_session_that_cannot_be_swept_holds_up_none_after_it():
    preamble = """
import sendonce.proxy.session.peer as module
seen = []
def planted(self, *_):
    if self not in seen:
        seen.append(self)
        print("swept", flush=True)
    if self is seen[0]:
        raise RuntimeError("planted")
module.PeerSession.sweep = planted
"""
    with Pair(echo, connect=["--links", 2], start=False, check=False) as pair:
        far = pair.serve(preamble=preamble)
        pair.connect()
        with open_echo(pair.port) as client, open_echo(pair.port):
            far.wait_for_log("swept", count=2)
            ping(client)


@pytest.mark.parametrize("step", ["write_queue:WriteQueue._take", "fill_clock:FillClock.checked"])
def test_the_store_s_writer_and_watcher_start_again(step, tmp_path):
    with Pair(start=False, check=False) as pair:
        far = pair.serve("--cache", f"file://{tmp_path}", preamble=bug(f"cache.{step}", times=1))
        pair.connect()
        pair.upload(noise(MIB))
        far.wait_for_log("RuntimeError: planted")
        far.wait_for_log("disk cache works again")
        before = far.status()["cache"][-1]["size"]
        pair.upload(noise(4 * MIB, 1))
        wait_until(lambda: far.status()["cache"][-1]["size"] > before + 2 * MIB, what="writes")


def test_a_client_is_reset():
    with Pair(echo, start=False, check=False) as pair:
        pair.serve()
        near = pair.connect(preamble=bug("proxy.ingress.forward:ForwardWay.serve", times=1))
        # The reset may come before the client has finished connecting.
        with pytest.raises(ConnectionResetError), dial(pair.port) as client:
            client.recv(1)
        near.wait_for_log("RuntimeError: planted")
        open_echo(pair.port).close()


def test_the_admin_listener_says_what_failed():
    with Pair(start=False, check=False) as pair:
        far = pair.serve(preamble=bug("proxy.admin.routes:survey", times=1))
        assert [far.request("/status")[0] for _ in range(2)] == [500, 200]
        far.wait_for_log("unexpected error in an HTTP request")
