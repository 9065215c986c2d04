"""When the link fails, applications see a pause, or else a reset."""

import socket
import time

import pytest

from tests.rig import (
    Pair,
    Server,
    echo,
    free_port,
    noise,
    read_to_end,
    read_until_reset,
    reset,
    wait_until,
)

from .conversations import MIB, Ends, in_background, open_echo, pass_on, ping

# Longer than the rig waits, so that a test passes only if the timeout played no part.
NEVER = 600


def wait_for_traffic(relay, amount):
    goal = relay.carried + amount
    wait_until(lambda: relay.carried >= goal, what="traffic on the link")


@pytest.mark.parametrize("reset", [True, False], ids=["RST", "FIN"])
def test_transfers_carry_on_through_cuts(reset):
    # So long that only the cut itself can end a link.
    with Pair(mbit=80, both=["--link-timeout", 600]) as pair:
        upload = in_background(pair.upload, noise(12 * MIB, "up"))
        download = in_background(pair.download, noise(12 * MIB, "down"))
        for _ in range(3):
            wait_for_traffic(pair.link, 3 * MIB)
            pair.link.cut(reset)
        pair.link.mbit = 0
        upload.result()
        download.result()
        assert pair.origin.accepted == 2
        assert pair.near.metric("sendonce_resumes_total") >= 2
        # They went on from where they were, and did not start again.
        assert pair.link.carried < 24 * MIB * 1.5


def test_a_frame_that_outlasts_every_link_still_gets_through():
    with Pair(ends := Ends()) as pair, ends:
        client, server = ends.open(pair.port)
        pass_on(client, server, noise(8 * MIB, "so that frames are large"))
        with pair.link.outage():
            pair.near.wait_unready()
            pair.link.mbit = 4
            upload = in_background(pass_on, client, server, noise(MIB, "one frame"))
            pair.near.wait_for_metric("sendonce_buffer_used_bytes", lambda used: used > MIB // 2)
        before = pair.link.carried
        for _ in range(3):
            wait_for_traffic(pair.link, 200_000)
            pair.link.cut()
        upload.result()
        assert pair.link.carried - before < 1.4 * MIB


def test_a_link_that_goes_silent_is_noticed_and_replaced():
    with Pair(ends := Ends(), both=["--link-timeout", 2]) as pair, ends:
        client, server = ends.open(pair.port)
        pass_on(client, server, b"before")
        pair.link.freeze()
        upload = in_background(pass_on, client, server, noise(2 * MIB, "up"))
        pass_on(server, client, noise(2 * MIB, "down"))
        upload.result()
        assert pair.link.accepted >= 2


def test_resume_does_not_wait_for_the_far_site_to_notice_the_loss():
    timeouts = {"serve": ["--link-timeout", NEVER], "connect": ["--link-timeout", 2]}
    with Pair(echo, **timeouts) as pair, open_echo(pair.port) as client:
        pair.link.freeze()
        ping(client)
        pair.far.wait_for_metric("sendonce_links_up", 1)


def test_ends_and_resets_during_an_outage_arrive_afterwards():
    with Pair(ends := Ends()) as pair, ends:
        (ending, ended), (resetting, was_reset) = ends.open(pair.port), ends.open(pair.port)
        with pair.link.outage():
            pair.near.wait_unready()
            ending.sendall(b"last words")
            ending.shutdown(socket.SHUT_WR)
            reset(resetting)
        assert read_to_end(ended) == b"last words"
        assert read_until_reset(was_reset) == b""


def test_streams_are_reset_after_the_grace_period():
    with Pair(ends := Ends(), both=["--resume-timeout", 1]) as pair, ends:
        client, server = ends.open(pair.port)
        pass_on(client, server, b"before")
        start = time.monotonic()
        with pair.link.outage():
            assert read_until_reset(client) == read_until_reset(server) == b""
            assert time.monotonic() - start > 0.9
        pass_on(*ends.open(pair.port), b"a new stream works")
        assert pair.near.metric("sendonce_streams_total", outcome="link_lost") == 1


def test_streams_are_reset_at_once_if_the_peer_has_given_them_up():
    timeouts = {"serve": ["--resume-timeout", 0.2], "connect": ["--resume-timeout", NEVER]}
    with Pair(ends := Ends(), **timeouts) as pair, ends:
        client, server = ends.open(pair.port)
        with pair.link.outage():
            assert read_until_reset(server) == b""
        assert read_until_reset(client) == b""


def test_streams_are_reset_at_once_when_the_peer_has_restarted():
    with Pair(echo, both=["--resume-timeout", NEVER]) as pair, open_echo(pair.port) as client:
        pair.far.restart()
        assert read_until_reset(client) == b""
        open_echo(pair.port).close()


def test_a_peer_that_restarted_behind_a_silent_link_is_not_waited_for():
    with Pair(ends := Ends(), both=["--link-timeout", 6, "--resume-timeout", 600]) as pair, ends:
        _, server = ends.open(pair.port)
        pair.link.freeze()
        pair.near.kill()
        pair.near.start()
        assert read_until_reset(server) == b""
        pair.link.cut()


def test_clients_wait_for_a_link_that_is_down():
    with Pair(echo) as pair:
        with pair.link.outage():
            pair.near.wait_unready()
            client = pair.dial()
            client.sendall(b"early")
            client.shutdown(socket.SHUT_WR)
            attempts = pair.link.accepted
            wait_until(lambda: pair.link.accepted > attempts, what="another dial")
        with client:
            assert read_to_end(client) == b"early"


def test_clients_wait_for_a_bounded_time():
    with Pair(echo, connect=["--wait-timeout", 0.5]) as pair, pair.link.outage():
        pair.near.wait_unready()
        start = time.monotonic()
        with pair.dial() as client:
            assert read_until_reset(client) == b""
        assert time.monotonic() - start > 0.45
        assert pair.near.metric("sendonce_clients_turned_away_total") == 1


def test_connect_may_start_before_serve():
    with Pair(echo, link=False, start=False) as pair:
        near = pair.connect(ready=False)
        near.wait_for_log("connection refused")
        assert not near.ready
        with pair.dial() as client:
            pair.serve()
            ping(client)
        assert near.ready


def test_dialling_goes_on_and_backs_off():
    times = []
    with Server(lambda _: times.append(time.monotonic())) as peer, Pair(start=False) as pair:
        near = pair.connect(peers=[peer.port], ready=False)
        wait_until(lambda: len(times) > 2 and times[-1] - times[0] > 2, what="repeated dials")
        assert len(times) < 15
        assert near.running


def test_connect_fails_over_to_the_next_peer():
    spare_port = free_port()
    with Pair(echo, start=False) as pair:
        first, spare = pair.serve(ready=False), pair.serve(listen=spare_port)
        first.wait_ready()
        near = pair.connect(peers=[free_port(), pair.listen, spare_port])
        with open_echo(pair.port):
            assert first.metric("sendonce_streams_active") == 1
        near.wait_for_metric("sendonce_streams_active", 0)
        first.kill()
        wait_until(lambda: spare.status()["peers"] and near.ready, what="a link to the spare")
        with open_echo(pair.port):
            assert spare.metric("sendonce_streams_active") == 1


def test_a_redial_that_reaches_another_replica_serves_new_streams_and_finds_the_old_again():
    other_port = free_port()
    with Pair(echo) as pair, open_echo(pair.port) as old:
        other = pair.serve(listen=other_port)
        pair.link.switch(other_port)
        pair.link.cut()
        wait_until(lambda: other.status()["peers"] and pair.near.ready, what="the other replica")
        with open_echo(pair.port) as new:
            assert other.metric("sendonce_streams_active") == 1
            pair.link.switch(other_port, pair.listen)
            ping(old)
            ping(new)
        assert pair.origin.accepted == 2
