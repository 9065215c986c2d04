"""Stopping, draining, and running short of descriptors."""

import signal
import time
from contextlib import ExitStack

import pytest

from tests.rig import (
    Pair,
    dial,
    echo,
    free_port,
    noise,
    read_to_end,
    read_until_reset,
    wait_until,
)

from .conversations import MIB, Ends, in_background, open_echo, pass_on, ping

# Longer than the rig waits, so that a test passes only if the timeout played no part.
NEVER = 600
FEW_DESCRIPTORS = "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (64, 64))"

either_site = pytest.mark.parametrize("which", ["near", "far"])


def refuses(port):
    try:
        dial(port).close()
    except ConnectionRefusedError:
        return True
    return False


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
def test_a_site_with_no_streams_stops_cleanly(number):
    with Pair(both=["--drain-timeout", NEVER]) as pair:
        pair.upload(noise(MIB))
        for site in pair.sites:
            site.signal(number)
            assert site.wait() == 0


@either_site
def test_a_drain_turns_readiness_off_and_lets_streams_finish(which):
    data = noise(8 * MIB)
    with Pair(ends := Ends(), both=["--drain-timeout", NEVER]) as pair, ends:
        site = getattr(pair, which)
        client, server = ends.open(pair.port)
        site.signal(signal.SIGTERM)
        site.wait_unready()
        assert site.request("/healthz")[0] == 200
        if site is pair.near:
            assert wait_until(lambda: refuses(pair.port))

        pass_on(client, server, data)
        reply = in_background(read_to_end, client)
        server.sendall(data[::-1])
        server.close()
        intact = reply.result() == data[::-1]
        assert intact
        client.close()
        assert site.wait() == 0


@either_site
def test_a_drain_ends_at_its_deadline_and_resets_what_is_left(which):
    timeouts = ["--drain-timeout", 1, "--resume-timeout", NEVER]
    with Pair(ends := Ends(), both=timeouts) as pair, ends:
        client, server = ends.open(pair.port)
        start = time.monotonic()
        assert getattr(pair, which).stop() == 0
        assert time.monotonic() - start > 0.9
        assert read_until_reset(client) == read_until_reset(server) == b""


def test_a_second_signal_stops_at_once():
    with Pair(echo, connect=["--drain-timeout", NEVER], serve=["--resume-timeout", 1]) as pair:
        with open_echo(pair.port) as client:
            pair.near.signal(signal.SIGTERM)
            pair.near.wait_unready()
            ping(client)
            assert pair.near.stop() in (0, 1)
            assert read_until_reset(client) == b""
        assert pair.far.ready


def test_new_streams_go_to_another_replica_while_the_old_ones_finish():
    other_port = free_port()
    with Pair(echo, both=["--drain-timeout", NEVER]) as pair:
        other = pair.serve(listen=other_port)
        pair.link.switch(pair.listen, other_port)
        with open_echo(pair.port) as old:
            pair.far.signal(signal.SIGTERM)
            wait_until(lambda: other.status()["peers"], what="a link to the other replica")
            with open_echo(pair.port) as new:
                assert other.metric("sendonce_streams_active") == 1
                assert pair.far.metric("sendonce_streams_active") == 1
                ping(old)
                old.close()
                assert pair.far.wait() == 0
                ping(new)
        assert pair.near.ready


def test_no_client_fails_while_a_replica_is_replaced():
    other_port = free_port()
    with Pair(echo, rtt=0.05) as pair:
        other = pair.serve(listen=other_port)
        pair.link.switch(pair.listen, other_port)
        with ExitStack() as stack:
            # These open requests cross the news of the drain on the link.
            clients = [stack.enter_context(pair.dial()) for _ in range(5)]
            pair.far.signal(signal.SIGTERM)
            for _ in range(5):
                clients.append(stack.enter_context(pair.dial()))
                pair.near.get("/metrics")
            for client in clients:
                ping(client)
        assert pair.far.wait() == 0
        with open_echo(pair.port):
            assert other.metric("sendonce_streams_active") >= 1


def test_running_out_of_descriptors_for_clients_backs_off_and_recovers():
    with Pair(echo, start=False) as pair:
        pair.serve()
        near = pair.connect(preamble=FEW_DESCRIPTORS)
        pair.settle()
        with ExitStack() as stack:
            clients = [stack.enter_context(pair.dial()) for _ in range(100)]
            near.wait_for_log("ulimit")
            # Each that leaves makes room for one that waits.
            for client in clients:
                ping(client)
                client.close()
        assert near.log.count("ulimit") < 5


def test_running_out_of_descriptors_for_targets_resets_only_the_newcomers():
    with Pair(echo, start=False) as pair:
        far = pair.serve(preamble=FEW_DESCRIPTORS)
        pair.connect()
        pair.settle()
        with ExitStack() as stack:
            clients = []
            with pytest.raises(ConnectionResetError):
                for _ in range(100):
                    ping(client := stack.enter_context(pair.dial()))
                    clients.append(client)
            far.wait_for_log("open files|descriptors")
            assert len(clients) > 20
            for client in clients:
                ping(client)
        pair.check()
        open_echo(pair.port).close()
