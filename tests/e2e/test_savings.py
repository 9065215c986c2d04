"""What crosses the link, counted outside the sites, TLS included."""

import functools
import http.server
import random
import socket
import subprocess

import pytest

from tests.rig import HOST, Pair, environment, free_port, noise, read_exactly, read_to_end
from tests.tools import require

from .conversations import MIB, Ends, in_background

NARROW_NAMES = "import sendonce.protocol.codec.block as b; b.NAME_MASK = 0xF"


@pytest.fixture(scope="module")
def pair():
    with Pair() as pair:
        yield pair


def edited(data, edits=20):
    copy, places = bytearray(data), random.Random(1)
    for _ in range(edits):
        at = places.randrange(len(copy))
        copy[at : at + 5] = b"an edit that shifts the rest"
    return bytes(copy)


def text(size):
    words = random.Random(size)
    return b"".join(b"row %7d is in stock\n" % words.randrange(9999) for _ in range(size // 24))


def test_new_data_costs_its_size_and_a_repeat_or_an_edit_next_to_nothing(pair):
    data = noise(8 * MIB, "repeat")
    assert len(data) < pair.cost(data) < len(data) * 1.02
    assert pair.cost(data) < len(data) / 100
    assert pair.cost(edited(data)) < len(data) / 50


def test_edits_to_a_table_of_noughts_and_ones_cost_little(pair):
    table = b"".join(random.Random(0).choices([b"0,", b"1,"], (9, 1), k=2 * MIB))
    first = pair.cost(table)
    assert pair.cost(edited(table)) < first / 20


def test_what_went_one_way_comes_back_as_references_and_deltas(pair):
    data = noise(8 * MIB, "way back")
    pair.upload(data)
    assert pair.cost(data, download=True) < len(data) / 100
    assert pair.cost(edited(data), download=True) < len(data) / 50
    for means in ("reference", "delta"):
        assert pair.far.metric("sendonce_saved_bytes_total", direction="sent", by=means) > 0


@pytest.mark.parametrize("pattern", [b"\0", b"ab", b"seven..", noise(1000)], ids=len)
def test_a_repeat_of_a_long_run_costs_under_a_thousandth(pair, pattern):
    data = pattern * (32 * MIB // len(pattern))
    assert pair.cost(data) < len(data) / 100
    assert pair.cost(data) < len(data) / 1000


def test_streams_that_carry_overlapping_data_at_once_all_arrive(pair):
    data = noise(6 * MIB, "overlap")
    parts = [data[start * 300_001 :] for start in range(4)] + [data, edited(data)]
    ways = (pair.upload, pair.download)
    transfers = [in_background(way, part) for part in parts for way in ways]
    for transfer in transfers:
        transfer.result()
    assert pair.cost(data) < len(data) / 50


def test_a_repeat_in_lockstep_costs_under_eight_percent():
    data, step = noise(2 * MIB), 4096

    def cost():
        before = pair.link.carried
        client, server = ends.open(pair.port)
        with client, server:
            for at in range(0, len(data), step):
                client.sendall(data[at : at + step])
                assert read_exactly(server, step) == data[at : at + step]
                server.sendall(b"k")
                assert client.recv(1) == b"k"
        return pair.carried() - before

    with Pair(ends := Ends()) as pair, ends:
        assert cost() > len(data)
        assert cost() < len(data) * 0.08


@pytest.mark.parametrize("data", [b"", b"x"], ids=["empty", "one byte"])
def test_the_shortest_streams_arrive_and_end_cleanly(data):
    with Pair(ends := Ends()) as pair, ends:
        client, server = ends.open(pair.port)
        for source, sink in ((client, server), (server, client)):
            source.sendall(data)
            source.shutdown(socket.SHUT_WR)
            assert read_to_end(sink) == data


def test_colliding_names_are_counted_and_every_byte_arrives():
    first, second = noise(3 * MIB, 1), noise(3 * MIB, 2)
    with Pair(preamble=NARROW_NAMES) as pair:
        for data in (first, second, first, edited(second)):
            pair.upload(data)
            pair.download(data)
        # Both ways at once, the two sites come to hold different blocks under one name.
        for _ in range(3):
            upload = in_background(pair.upload, first)
            pair.download(second)
            upload.result()
        for site in pair.sites:
            assert site.metric("sendonce_collisions_total") > 0
            assert site.metric("sendonce_streams_total", outcome="reset") == 0


def test_the_counters_say_what_was_saved_and_add_up():
    random_data = noise(4 * MIB)
    uploads = [random_data, random_data, edited(random_data), text(4 * MIB)]
    with Pair() as pair:
        for data in uploads:
            pair.upload(data)
        pair.check()
        near, far, on_the_wire = pair.near.metric, pair.far.metric, pair.carried()

        plain = near("sendonce_plain_bytes_total", direction="sent")
        assert plain == sum(len(data) + 8 for data in uploads)
        assert plain == far("sendonce_plain_bytes_total", direction="received")
        for means in ("reference", "delta", "compression"):
            saved = near("sendonce_saved_bytes_total", direction="sent", by=means)
            assert saved > 100_000
            assert saved == far("sendonce_saved_bytes_total", direction="received", by=means)

        link = near("sendonce_link_bytes_total")
        assert link == pytest.approx(on_the_wire, rel=0.02)
        assert link == pytest.approx(far("sendonce_link_bytes_total"), rel=0.001)
        assert link == pytest.approx(plain - near("sendonce_saved_bytes_total"), rel=0.02)
        assert near("sendonce_dedup_ratio") == pytest.approx(plain / link, rel=0.001)


def test_cache_size_bounds_all_peers_together():
    limit, ports = 4 * MIB, [free_port(), free_port()]
    with Pair(serve=["--cache-size", limit]) as pair:
        for port in ports:
            pair.connect("--name", f"branch-{port}", port=port)
        pair.settle()
        for seed, port in enumerate((pair.port, *ports)):
            pair.origin.upload(port, noise(3 * MIB, seed))
        assert limit / 2 < pair.far.metric("sendonce_cache_size_bytes") <= limit
        assert pair.far.metric("sendonce_cache_evictions_total") > 0


def test_curl_fetches_a_file_from_an_http_server(tmp_path):
    curl, data = require("curl"), noise(3 * MIB)
    (tmp_path / "file.bin").write_bytes(data)
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)

    def cost():
        before = pair.link.carried
        fetch = [curl, "-q", "--silent", "--fail", f"http://{HOST}:{pair.port}/file.bin"]
        intact = subprocess.check_output(fetch, env=environment(), timeout=60) == data
        assert intact
        return pair.carried() - before

    with Pair(lambda sock: files(sock, sock.getpeername(), None)) as pair:
        assert cost() > len(data)
        assert cost() < len(data) / 100
