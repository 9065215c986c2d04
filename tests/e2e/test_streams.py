"""A stream behaves like the TCP connection that it replaces."""

import fcntl
import json
import socket
import termios
import threading
import time

import pytest

from tests.rig import (
    Pair,
    dial_narrow,
    noise,
    read_exactly,
    read_to_end,
    read_until_reset,
    reset,
    wait_until,
)
from tests.tools import require_send_buffers

from .conversations import IMPATIENT, MIB, Ends, fill, in_background, pass_on

# Answers each reader of a pipe with the options of the site's TCP connections, by the ports at
# their two ends.
REPORT_SOCKETS = """
import json, os, socket, threading

def report(pipe):
    with open(pipe, "w") as answer:
        found = []
        for descriptor in range(3, 200):
            try:
                sock = socket.socket(fileno=descriptor)
            except OSError:
                continue
            try:
                found.append({
                    "no_delay": sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY),
                    "keepalive": sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE),
                    "ports": [sock.getsockname()[1], sock.getpeername()[1]],
                })
            except OSError:
                pass
            sock.detach()
        json.dump(found, answer)

os.mkfifo(pipe := f"{os.environ['PIPES']}/{os.getpid()}")
threading.Thread(target=report, args=[pipe], daemon=True).start()
"""

either_end = pytest.mark.parametrize("order", [1, -1], ids=["client", "server"])


class Closing:
    """A server that sends its reply, and closes once the far site's host has all of it."""

    def __init__(self, reply):
        self.reply, self.closed = reply, threading.Event()

    def __call__(self, sock):
        sock.sendall(self.reply)
        sock.shutdown(socket.SHUT_WR)
        wait_until(lambda: fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)) == bytes(4))
        sock.close()
        self.closed.set()


@pytest.fixture(scope="module")
def shared():
    with Pair(Ends()) as pair:
        yield pair


@pytest.fixture
def stream(shared):
    with shared.origin.handler as ends:
        yield ends.open(shared.port)
    shared.check()


def test_the_server_may_speak_first(stream):
    client, server = stream
    pass_on(server, client, b"220 ready\r\n")
    pass_on(client, server, b"HELO\r\n")


def test_both_ways_run_at_once(stream):
    client, server = stream
    upload = in_background(pass_on, client, server, noise(8 * MIB, "up"))
    pass_on(server, client, noise(8 * MIB, "down"))
    upload.result()


@either_end
def test_a_half_close_leaves_the_other_way_open(stream, order):
    first, second = stream[::order]
    first.sendall(b"request")
    first.shutdown(socket.SHUT_WR)
    assert read_to_end(second) == b"request"
    pass_on(second, first, noise(4 * MIB, order))
    second.close()
    assert read_to_end(first) == b""


@either_end
def test_data_written_just_before_a_close_reaches_a_late_reader(stream, shared, order):
    """How much can be written with no reader depends on the sockets' buffers, as over any TCP."""
    writer, reader = stream[::order]
    data = noise(64 * MIB, f"late {order}")
    reader.shutdown(socket.SHUT_WR)
    assert read_to_end(writer) == b""
    written = fill([writer], data)[writer]
    writer.close()
    shared.carried()
    intact = read_to_end(reader) == data[:written]
    assert written and intact


@either_end
def test_a_close_that_has_crossed_the_link_waits_for_a_late_reader(shared, order):
    """This much fits in any window, so the close gets as far as the reader's site."""
    data = noise(400_000, f"crossed {order}")
    with shared.origin.handler as ends:
        writer, reader = ends.open(shared.port, dial_narrow)[::order]
        reader.shutdown(socket.SHUT_WR)
        assert read_to_end(writer) == b""
        before = shared.link.carried
        writer.sendall(data)
        writer.close()
        wait_until(lambda: shared.link.carried - before > len(data))
        shared.carried()
        intact = read_to_end(reader) == data
        assert intact
    shared.check()


@either_end
def test_a_reset_stays_a_reset(stream, order):
    first, second = stream[::order]
    pass_on(first, second, b"whole")
    first.sendall(data := noise(100_000, f"reset {order}"))
    reset(first)
    assert data.startswith(read_until_reset(second))


@either_end
def test_a_reset_after_a_half_close_clears_the_stream(stream, shared, order):
    first, second = stream[::order]
    first.shutdown(socket.SHUT_WR)
    assert read_to_end(second) == b""
    reset(second)
    assert read_until_reset(first) == b""
    shared.check()


@either_end
def test_writing_to_an_end_that_has_closed_fails(stream, order):
    gone, writer = stream[::order]
    gone.close()
    with pytest.raises((BrokenPipeError, ConnectionResetError)):
        for _ in range(1024):
            writer.sendall(bytes(MIB))


@either_end
def test_a_few_bytes_and_a_reset_that_are_read_together_both_arrive(stream, shared, order):
    first, second = stream[::order]
    site = [shared.near, shared.far][::order][0]
    pass_on(first, second, b"!")  # Or the far site might still be dialling.
    with site.paused():
        first.sendall(b"error")
        reset(first)
    assert read_until_reset(second) == b"error"


@pytest.mark.parametrize("size", [600_000, 1_200_000], ids=["in the socket", "at the site"])
def test_a_late_byte_to_a_server_that_has_closed_does_not_cost_its_reply(size):
    require_send_buffers(size)
    reply = noise(size)
    server = Closing(reply)
    with Pair(server, preamble=IMPATIENT) as pair, dial_narrow(pair.port) as client:
        wait_until(server.closed.is_set)
        client.sendall(b"x")
        with pytest.raises(AssertionError, match="waited"):
            wait_until(lambda: not pair.near.metric("sendonce_streams_active"), 4)
        intact = read_to_end(client) == reply
        assert intact


def test_a_reset_that_a_write_takes_is_not_a_clean_end(stream, shared):
    client, server = stream
    pass_on(server, client, b"half of a reply")
    # The client's bytes come first, so that the site writes to its server before it reads.
    with shared.far.paused():
        before = shared.link.carried_up
        client.sendall(b"more")
        wait_until(lambda: shared.link.carried_up > before)
        shared.carried()
        reset(server)
    assert read_until_reset(client) == b""


def test_a_complete_reply_outlives_the_peer():
    reply = noise(600_000)
    pair = Pair(server := Closing(reply), connect=["--resume-timeout", 0])
    with pair, dial_narrow(pair.port) as client:
        wait_until(server.closed.is_set)
        pair.far.wait_for_metric("sendonce_plain_bytes_total", len(reply))
        pair.carried()
        pair.far.kill()
        pair.near.wait_for_log("resetting 1 streams")
        intact = read_to_end(client) == reply
        assert intact


def test_a_half_closed_stream_outlasts_every_timeout():
    timeouts = ["--link-timeout", 2, "--resume-timeout", 2, "--wait-timeout", 1]
    with Pair(ends := Ends(), both=[*timeouts, "--drain-timeout", 1]) as pair, ends:
        client, server = ends.open(pair.port)
        client.shutdown(socket.SHUT_WR)
        assert read_to_end(server) == b""
        time.sleep(3)  # The silence is what is tested.
        pass_on(server, client, noise(MIB))
        server.close()
        assert read_to_end(client) == b""


@pytest.mark.parametrize("killed", ["near", "far"])
def test_killing_a_site_resets_both_ends(killed):
    with Pair(ends := Ends(), both=["--resume-timeout", 0.5]) as pair, ends:
        client, server = ends.open(pair.port)
        pass_on(client, server, b"half of a request")
        pass_on(server, client, b"half of a reply")
        getattr(pair, killed).kill()
        assert read_until_reset(client) == read_until_reset(server) == b""


def test_an_aborted_download_is_cheap_to_try_again():
    data = noise(16 * MIB)
    with Pair(mbit=20) as pair:
        with pair.origin.request(pair.port, data) as client:
            assert read_exactly(client, 1000) == data[:1000]
            # By now the far site has cached blocks that are still waiting for the link.
            wait_until(lambda: pair.link.carried > MIB)
            reset(client)
        pair.link.mbit = 0
        pair.check()
        assert pair.cost(data, download=True) < len(data) * 1.05
        assert pair.cost(data, download=True) < len(data) / 100
        assert pair.link.accepted == 1


def test_no_hop_has_a_nagle_delay_and_applications_have_keepalive(tmp_path):
    with Pair(ends := Ends(), preamble=REPORT_SOCKETS, env={"PIPES": tmp_path}) as pair, ends:
        pass_on(*ends.open(pair.port), b"up")
        hops = {pair.near: (pair.port, pair.link.port), pair.far: (pair.origin.port, pair.listen)}
        for site, (application, link) in hops.items():
            sockets = json.loads((tmp_path / str(site.pid)).read_text())
            options = {port: each for each in sockets for port in each["ports"]}
            assert options[link]["no_delay"]
            assert options[application]["no_delay"]
            assert options[application]["keepalive"]
