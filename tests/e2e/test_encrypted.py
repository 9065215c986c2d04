"""TLS that the sites end is saved on, and keeps a stream's promises. Other TLS passes through."""

import queue
import socket
import ssl
from types import SimpleNamespace

import pytest

from tests.rig import (
    dial,
    dial_narrow,
    free_port,
    noise,
    read_exactly,
    read_to_end,
    read_until_reset,
    wait_until,
)
from tests.rig.net import PATIENCE

from .conversations import IMPATIENT, MIB, Ends, in_background, pass_on
from .estate import Estate, assert_reset
from .programs import assert_sent_once, curl, link_cost, website
from .tls_end import BARE_CLOSE, CLOSE_NOTIFY, Tls, read_with_ending


@pytest.fixture(scope="module")
def hops(tmp_path_factory):
    """A pair with one forward of each kind. `ports` and the status page know them by name."""
    with Estate(tmp_path_factory.mktemp("hops")) as estate:
        context, pages, ends = estate.server_context(), {}, estate.enter_context(Ends())

        def https(sock):
            with context.wrap_socket(sock.dup(), server_side=True) as secured:
                website(pages)(secured)

        web, held, plain = estate.origin(https), estate.origin(ends), estate.origin()
        accepted = queue.SimpleQueue()
        secure = estate.origin(lambda sock: accepted.put(sock.dup()))
        own = estate.cert("localhost")
        forwards = {
            "https": {"target": f"tls://localhost:{web.port}", **own},
            "misnamed": {"target": f"tls://{web.address}"},
            "strict": {"target": f"tls://localhost:{secure.port}", **own},
            "lax": {"target": f"tls://localhost:{secure.port}", "lax-close": True, **own},
            "plain client": {"target": f"tls://localhost:{secure.port}"},
            "opaque": {"target": web.address},
            "ssh": {"target": held.address},
            "no-dedup": {"target": plain.address, "dedup": False},
            "no-compress": {"target": plain.address, "compress": False},
        }
        ports = {name: each.setdefault("listen", free_port()) for name, each in forwards.items()}
        allow = [it.address for it in (web, held, plain)]
        allow += [f"localhost:{it.port}" for it in (web, secure)]
        key, ca = estate.key(), estate.ca()
        far = estate.serve({"preamble": IMPATIENT}, key=key, allow=allow, target_ca=ca)
        near = estate.connect({"preamble": IMPATIENT}, key=key, forward=forwards)
        near.wait_ready()
        sites = {"far": far, "near": near, "ports": ports, "ca": ca, "context": context}
        yield SimpleNamespace(**sites, pages=pages, ends=ends, accepted=accepted, plain=plain)
        far.check()
        near.check()


def fetch(hops, forward, data):
    hops.pages["/file"] = data
    url = f"https://localhost:{hops.ports[forward]}/file"
    intact = curl("--ipv4", "--cacert", hops.ca, url).stdout == data
    assert intact


def open_tls(hops, forward, dial=dial):
    """Both ends of a stream. The target is dialled only after the client's handshake."""
    trusting = ssl.create_default_context(cafile=hops.ca)
    client = Tls(hops.ends.enter_context(dial(hops.ports[forward])), trusting, "localhost")
    server = hops.ends.enter_context(hops.accepted.get(timeout=PATIENCE))
    server.settimeout(PATIENCE)
    return client, Tls(server, hops.context)


def cached(hops):
    return [site.status()["cache"][0]["size"] for site in (hops.near, hops.far)]


def passed_through(hops, forward):
    (report,) = (each for each in hops.near.status()["forwards"] if each["name"] == forward)
    return report["traffic"]["passed_through"]


def test_https_that_is_ended_and_made_again_is_saved_on(hops):
    data = noise(2 * MIB, seed="https")
    assert_sent_once(hops.near, len(data), lambda: fetch(hops, "https", data))


def test_a_target_with_a_certificate_for_another_name_is_refused(hops):
    assert_reset(hops.ports["misnamed"])
    hops.near.wait_for_log("TLS to .* failed.*use the name in its certificate")


def test_a_half_close_crosses_both_hops(hops):
    client, server = open_tls(hops, "strict")
    client.sendall(b"question")
    client.end()
    assert read_to_end(server) == b"question"
    reading, answer = in_background(read_to_end, client), noise(MIB, seed="answer")
    server.sendall(answer)
    server.end()
    intact = reading.result() == answer
    assert intact


@pytest.mark.parametrize("cutter", ["client", "server"])
@pytest.mark.parametrize(("forward", "ending"), [("strict", BARE_CLOSE), ("lax", CLOSE_NOTIFY)])
def test_a_close_without_close_notify_is_passed_on_as_it_came_unless_lax(
    hops, forward, ending, cutter
):
    client, server = open_tls(hops, forward)
    source, sink = (client, server) if cutter == "client" else (server, client)
    reading, data = in_background(read_with_ending, sink), noise(300_000, seed=forward + cutter)
    source.sendall(data)
    source.sock.shutdown(socket.SHUT_WR)
    intact = reading.result() == (data, ending)
    assert intact
    hops.ends.close()


def test_a_plain_client_cannot_judge_a_close_without_close_notify_and_so_is_reset(hops):
    client = hops.ends.enter_context(dial(hops.ports["plain client"]))
    server = Tls(hops.ends.enter_context(hops.accepted.get(timeout=PATIENCE)), hops.context)
    server.sendall(b"perhaps all")
    server.sock.shutdown(socket.SHUT_WR)
    assert read_until_reset(client) == b"perhaps all"
    hops.ends.close()


def test_a_reader_that_pauses_loses_nothing_to_a_close_without_close_notify(hops):
    client, server = open_tls(hops, "strict", dial_narrow)
    data = noise(4 * MIB, seed="paused")
    sending = in_background(lambda: (server.sendall(data), server.sock.shutdown(socket.SHUT_WR)))
    start = len(data) - MIB
    intact = read_exactly(client, start) == data[:start]
    sending.result()
    with pytest.raises(AssertionError, match="waited"):
        wait_until(lambda: not hops.near.metric("sendonce_streams_active"), 4)
    intact &= read_with_ending(client) == (data[start:], BARE_CLOSE)
    assert intact
    hops.ends.close()


def test_tls_passes_through_counted_uncached_and_explained_once(hops):
    data, before = noise(MIB, seed="opaque"), cached(hops)
    for _ in range(2):
        assert MIB < link_cost(hops.near, lambda: fetch(hops, "opaque", data)) < 1.05 * MIB
    assert passed_through(hops, "opaque") > 2 * MIB
    assert cached(hops) == before
    assert "tls://" in hops.near.wait_for_log("on opaque is encrypted")
    assert hops.near.log.count("on opaque is encrypted") == 1


def test_ssh_passes_through_counted_uncached_and_explained_once(hops):
    data, before = noise(MIB, seed="ssh"), cached(hops)
    for _ in range(2):
        client, server = hops.ends.open(hops.ports["ssh"])
        pass_on(server, client, b"SSH-2.0-server\r\n")
        pass_on(client, server, b"SSH-2.0-client\r\n")
        pass_on(server, client, data)
        hops.ends.close()
    hops.near.wait_for_metric("sendonce_streams_active", 0)
    assert passed_through(hops, "ssh") >= 2 * MIB
    assert cached(hops) == before
    hops.near.wait_for_log("on ssh is encrypted")
    assert hops.near.log.count("on ssh is encrypted") == 1


def costs(hops, forward, data):
    """Of sending `data` and then sending it again, as shares of its size."""

    def download():
        hops.plain.download(hops.ports[forward], data)

    return [link_cost(hops.near, download) / len(data) for _ in range(2)]


def test_no_dedup_only_compresses(hops):
    before = cached(hops)
    for share in costs(hops, "no-dedup", noise(MIB, seed="no-dedup").hex().encode()):
        assert 0.5 < share < 0.7
    assert cached(hops) == before


def test_no_compress_only_deduplicates(hops):
    first, second = costs(hops, "no-compress", noise(MIB, seed="no-compress").hex().encode())
    assert first > 1
    assert second < 0.05


def test_a_site_trusts_the_authorities_that_ssl_cert_file_names(estate):
    context, port, key = estate.server_context(), free_port(), estate.key()
    origin = estate.origin(lambda sock: context.wrap_socket(sock.dup(), True).sendall(b"hello"))
    target = f"localhost:{origin.port}"
    estate.serve({"env": {"SSL_CERT_FILE": estate.ca()}}, key=key, allow=[target])
    estate.connect(key=key, forward=[f"{port}=tls://{target}"]).wait_ready()
    with dial(port) as client:
        assert read_exactly(client, 5) == b"hello"
