"""Windows, budgets and fairness between streams."""

import resource
import socket
from contextlib import ExitStack

import pytest

from tests.rig import Pair, dial, dial_narrow, echo, noise, read_exactly, reset, wait_until
from tests.tools import require_send_buffers

from .conversations import MIB, Ends, fill, in_background, pass_on

BUFFER_SIZE = 16 * MIB


def ping_all(clients):
    for number, client in enumerate(clients):
        client.sendall(number.to_bytes(4))
    for number, client in enumerate(clients):
        assert read_exactly(client, 4) == number.to_bytes(4)


@pytest.mark.parametrize("order", [1, -1], ids=["uploads", "downloads"])
def test_stalled_readers_block_their_senders_and_nobody_else(order):
    data = noise(64 * MIB)
    with Pair(ends := Ends(), both=["--buffer-size", BUFFER_SIZE]) as pair, ends:
        streams = dict(ends.open(pair.port)[::order] for _ in range(24))
        taken = fill(list(streams), data)
        for site in pair.sites:
            assert site.metric("sendonce_buffer_used_bytes") <= BUFFER_SIZE

        writer, reader = ends.open(pair.port)[::order]
        pass_on(writer, reader, noise(8 * MIB, "newcomer"))
        pass_on(reader, writer, b"and back")

        for writer, reader in streams.items():
            intact = read_exactly(reader, taken[writer]) == data[: taken[writer]]
            assert intact
        assert [site.metric("sendonce_repairs_total") for site in pair.sites] == [0, 0]


def test_readers_that_take_turns_cost_the_link_each_byte_once():
    size, step = 4 * MIB, MIB // 16
    with Pair(ends := Ends(), connect=["--buffer-size", BUFFER_SIZE]) as pair, ends:
        streams = [(*ends.open(pair.port, dial_narrow), noise(size, seed)) for seed in range(16)]
        for _, server, data in streams:
            in_background(server.sendall, data)
        for at in range(0, size, step):
            for client, _, data in streams:
                intact = read_exactly(client, step) == data[at : at + step]
                assert intact
        assert pair.carried() < 1.01 * len(streams) * size
        assert pair.near.metric("sendonce_repairs_total") == 0


def test_paused_readers_leave_a_new_stream_a_wide_first_flight():
    require_send_buffers(2 * MIB)
    data = noise(8 * MIB)
    with Pair(ends := Ends(), both=["--buffer-size", BUFFER_SIZE]) as pair, ends:
        for _ in range(100):
            client, server = ends.open(pair.port, dial_narrow)
            in_background(server.sendall, data)
            read_exactly(client, MIB // 4)

        def newcomer_needs_no_acknowledgement():
            client, server = ends.open(pair.port)
            pass_on(server, client, noise(20_000, "so that the credit is reviewed"))
            pair.carried()
            client.settimeout(1)
            with pair.link.one_way(back=False):
                server.sendall(first_flight := noise(64_000, len(ends.sockets)))
                return read_exactly(client, len(first_flight)) == first_flight

        # Once their sockets have taken what was on its way to them, which comes in waves.
        wait_until(newcomer_needs_no_acknowledgement)
        for sock in ends.sockets:
            sock.shutdown(socket.SHUT_RDWR)


def test_a_receiver_with_the_smaller_budget_keeps_to_it():
    data = noise(24 * MIB)
    with Pair(ends := Ends(), serve=["--buffer-size", BUFFER_SIZE]) as pair, ends:
        streams = [ends.open(pair.port) for _ in range(4)]
        uploads = [in_background(client.sendall, data) for client, _ in streams]
        pair.far.wait_for_metric("sendonce_buffer_used_bytes", lambda used: used > BUFFER_SIZE / 8)
        pair.carried()
        for _, server in streams:
            assert pair.far.metric("sendonce_buffer_used_bytes") <= BUFFER_SIZE
            intact = read_exactly(server, len(data)) == data
            assert intact
        for upload in uploads:
            upload.result()


def test_one_stream_has_a_window_that_fills_a_long_fast_link():
    piece = noise(4 * MIB)
    with Pair(ends := Ends(), both=["--link-timeout", 120]) as pair, ends:
        client, server = ends.open(pair.port)
        with pair.link.one_way():
            pass_on(client, server, piece * 7)
        pass_on(client, server, piece * 16)
        pair.carried()
        with pair.link.one_way():
            pass_on(client, server, piece * 10)


def test_small_requests_overtake_a_transfer_that_fills_the_link():
    data = noise(32 * MIB)
    with Pair(ends := Ends(), mbit=20) as pair, ends:
        bulk = in_background(pass_on, *ends.open(pair.port), data)
        wait_until(lambda: pair.link.carried > MIB)
        client, server = ends.open(pair.port)
        waits = []
        for _ in range(9):
            before = pair.link.carried
            pass_on(client, server, b"keystroke")
            waits.append(pair.link.carried - before)
        # In bytes that went first, and at best, since a busy machine only adds to them.
        assert min(waits) < MIB / 2
        assert not bulk.done()
        pair.link.mbit = 0
        bulk.result()


def test_thousands_of_quiet_streams_hold_no_large_buffers():
    count = 2000
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 3 * count)), hard))
    # The sites start with a common soft limit, and must raise it themselves.
    usual_limit = f"import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (1024, {hard}))"
    with Pair(echo, preamble=usual_limit) as pair, ExitStack() as stack:
        before = [site.rss_mib() for site in pair.sites]
        clients = []
        while len(clients) < count:
            clients += (batch := [stack.enter_context(pair.dial()) for _ in range(200)])
            ping_all(batch)
        for site, at_rest in zip(pair.sites, before, strict=True):
            assert site.metric("sendonce_streams_active") == count
            assert (site.rss_mib() - at_rest) * MIB / count < 48_000
        ping_all(clients)


def test_a_burst_of_short_streams_all_complete():
    with Pair(echo) as pair, ExitStack() as stack:
        clients = [stack.enter_context(dial(pair.port)) for _ in range(100)]
        for number, client in enumerate(clients):
            client.sendall(noise(5000, number))
            client.shutdown(socket.SHUT_WR)
        for number, client in enumerate(clients):
            assert read_exactly(client, 5000) == noise(5000, number)
            assert client.recv(1) == b""
        pair.near.wait_for_metric("sendonce_streams_total", 100, outcome="completed")


@pytest.mark.parametrize("slowness", [{"both": ["--bwlimit", "50kB"]}, {"mbit": 0.5}], ids=str)
def test_on_a_slow_link_the_first_bytes_do_not_wait_for_a_whole_megabyte(slowness):
    data = noise(2 * MIB)
    with Pair(ends := Ends(), **slowness) as pair, ends:
        client, server = ends.open(pair.port)
        before = pair.link.carried
        in_background(client.sendall, data)
        assert read_exactly(server, 20_000) == data[:20_000]
        assert pair.link.carried - before < MIB // 2
        pair.link.mbit = 0
        for sock in (client, server):
            reset(sock)
