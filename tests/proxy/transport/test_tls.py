import os
import socket
import ssl
import threading
import time
from contextlib import nullcontext, suppress

import pytest
import trustme

from sendonce.protocol.wire.request import Cause, Origin, Request
from sendonce.proxy import egress
from sendonce.proxy.errors import OpenError
from sendonce.proxy.transport import async_io
from sendonce.proxy.transport.connection import BrokenTlsError
from sendonce.proxy.transport.tls import CHUNK, _RecordTracker
from tests.e2e.programs import run_tool
from tests.proxy.direct import curl, echo, forward_to
from tests.rig import noise
from tests.rig.net import (
    HOST,
    PATIENCE,
    dial,
    read_exactly,
    read_to_end,
    read_until_reset,
    reset,
    spawn,
    wait_until,
)


class Authority:
    def __init__(self, folder):
        self.ca = trustme.CA()
        self.file, self.leaf = folder / "ca.pem", folder / "leaf.pem"
        self.ca.cert_pem.write_to_path(self.file)
        self.issue()
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(self.leaf)

    def issue(self):
        self.ca.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(self.leaf)

    def wrap(self, sock):
        return self.context.wrap_socket(sock, server_side=True)

    def ending(self, port, **options):
        return forward_to(port, cert=self.leaf, cert_key=self.leaf, **options)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def through_tls(direct, authority, serve):
    """Plain in, plain out, with one TLS hop between two forwards."""

    def start(handler):
        ending = authority.ending(serve(handler).port)
        starting = forward_to(ending.listen.port, "localhost", target_tls=True)
        direct.apply(ending, starting, target_ca=authority.file)
        return dial(starting.listen.port)

    return start


def dial_tls(direct, authority, server, **options):
    direct.apply(target_ca=authority.file)
    request = Request("localhost", server.port, tls=True, **options)
    return direct.run(direct.targets.dial(request, "test"))


async def drain(connection):
    """What arrived, and whether it ended cleanly."""
    data = b""
    try:
        while more := await async_io.receive(connection):
            data += more
    except ConnectionResetError:
        return data, False
    finally:
        connection.abort()
    return data, True


@pytest.mark.parametrize("read_size", [4096, 1 << 20])
def test_the_client_half_closes_while_data_flows_back(direct, through_tls, read_size):
    direct.read_size = read_size
    data = noise(6_000_001)
    with through_tls(echo) as sock:
        spawn(lambda: (sock.sendall(data), sock.shutdown(socket.SHUT_WR)))
        assert read_to_end(sock) == data


def test_the_server_half_closes_and_still_hears(through_tls):
    heard = []

    def handler(sock):
        sock.sendall(b"bye")
        sock.shutdown(socket.SHUT_WR)
        heard.append(read_to_end(sock))

    with through_tls(handler) as sock:
        assert read_to_end(sock) == b"bye"
        sock.sendall(b"last")
    assert wait_until(lambda: heard) == [b"last"]


def test_a_reset_stays_a_reset(through_tls):
    with through_tls(lambda sock: (sock.recv(1), reset(sock))) as sock:
        sock.sendall(b"x")
        assert read_until_reset(sock) == b""


def test_ending_in_the_middle_of_a_record_loses_nothing(direct, authority, serve):
    data = noise(100_000)

    def handler(sock):
        with authority.wrap(sock) as tls:
            tls.sendall(data)
            assert tls.recv(1) == b""
            tls.unwrap()

    connection = dial_tls(direct, authority, serve(handler))
    first = direct.run(async_io.receive(connection, 10))
    direct.call(connection.end)
    assert direct.run(drain(connection)) == (data[len(first) :], True)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize(
    ("lax", "tail", "clean"),
    [(False, b"", False), (True, b"", True), (True, b"\x17\3\3\1\0x", False)],
)
def test_a_close_without_close_notify(direct, authority, serve, version, lax, tail, clean):
    def handler(sock):
        with authority.wrap(sock) as tls:
            tls.sendall(b"all that arrived")
            os.write(tls.fileno(), tail)

    authority.context.maximum_version = version
    connection = dial_tls(direct, authority, serve(handler), lax_close=lax)
    assert direct.run(drain(connection)) == (b"all that arrived", clean)


def test_a_stalled_reader_gets_all_that_was_taken_after_close(direct, authority, serve):
    go, heard = threading.Event(), []

    def handler(sock):
        with authority.context.wrap_socket(sock, True, suppress_ragged_eofs=False) as tls:
            go.wait(PATIENCE)
            heard.append(read_to_end(tls))

    authority.context.num_tickets = 0
    connection = dial_tls(direct, authority, serve(handler))
    pieces = [noise(size, size) for size in (1, 70_000, 0, 300)] * 128

    def fill():
        taken = b""
        with suppress(BlockingIOError):
            while True:
                taken += b"".join(pieces)[: connection.send(pieces)]
        assert len(connection._backlog) < 2 * CHUNK
        connection.end()
        connection.close()
        connection.abort()
        return taken

    taken = direct.call(fill)
    go.set()
    assert wait_until(lambda: heard) == [taken]


def test_the_proxy_header_precedes_tls_with_sni_and_no_alpn(direct, authority, serve):
    names = []
    authority.context.sni_callback = lambda _, name, __: names.append(name)
    authority.context.set_alpn_protocols(["h2", "http/1.1"])

    def handler(sock):
        header = read_exactly(sock, 28)
        with authority.wrap(sock) as tls:
            tls.sendall(header[7:11] + str(tls.selected_alpn_protocol()).encode())

    connection = dial_tls(direct, authority, serve(handler), origin=Origin(HOST, 1, HOST, 2))
    assert direct.run(drain(connection))[0] == b"QUITNone"
    assert names == ["localhost"]


@pytest.mark.parametrize(("host", "trusted"), [(HOST, True), ("localhost", False)])
def test_a_target_is_verified(direct, authority, serve, host, trusted):
    direct.apply(target_ca=authority.file if trusted else None)
    request = Request(host, serve(authority.wrap).port, tls=True)
    with pytest.raises(OpenError, match="use the name" if trusted else "--target-ca") as caught:
        direct.run(direct.targets.dial(request, "test"))
    assert caught.value.cause is Cause.TLS_FAILED


@pytest.mark.parametrize(
    ("host", "names", "common_name", "accepted"),
    [
        ("my_bucket.store.test", ["*.store.test"], None, True),
        ("My_Bucket.store.test.", ["other.test", "*.store.test"], None, True),
        ("a.my_zone.test", ["*.my_zone.test"], None, True),
        ("my_host.test", ["my_host.test"], None, True),
        ("my_host.test", [], "my_host.test", True),
        ("my_host.test", ["other.test"], "my_host.test", False),
        ("my_host.test", ["*.test"], None, False),
        ("a.my_bucket.store.test", ["*.store.test"], None, False),
        ("my_bucket.store.test", ["my_*.store.test", "store.test", "*.other.test"], None, False),
    ],
)
def test_a_name_with_an_underscore_is_matched_as_any_other(
    direct, serve, tmp_path, monkeypatch, host, names, common_name, accepted
):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", f"/CN={common_name}"]
    request += ["-addext", "subjectAltName=DNS:" + ",DNS:".join(names)] if names else []
    run_tool("openssl", *request, "-out", cert, "-keyout", key)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(cert, key)
    server = serve(lambda sock: context.wrap_socket(sock, server_side=True).close())
    monkeypatch.setattr(socket, "getaddrinfo", resolving_to_loopback)

    def reach(name):
        target = Request(name, server.port, tls=True)
        direct.call(direct.run(direct.targets.dial(target, "test")).abort)

    direct.apply(target_ca=cert)
    with nullcontext() if accepted else pytest.raises(OpenError, match="use the name in"):
        reach(host)
    # The next name is checked by OpenSSL again, and the chain always is.
    with pytest.raises(OpenError, match="use the name in"):
        reach("stranger.invalid")
    direct.apply(target_ca=Authority(tmp_path).file)
    with pytest.raises(OpenError, match="--target-ca"):
        reach(host)


def resolving_to_loopback(_host, *rest, real=socket.getaddrinfo, **options):
    return real(HOST, *rest, **options)


@pytest.mark.parametrize(
    ("answer", "advice"),
    [
        (b"\x15\3\3\0\2\2\x28", "share no cipher"),
        (b"\x15\3\3\0\2\2\x47", "share no cipher"),
        (b"\x15\3\1\0\2\2\x46", "lacks TLS 1.2 and 1.3"),
        (b"\x15\3\3\0\2\2\x70", "use a name that it serves"),
        (b"\x15\3\3\0\2\2\x78", "none of the protocols"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "check that it speaks TLS on that port"),
        (b"", "with a current cipher"),
    ],
)
def test_a_target_that_refuses_the_hello_gets_advice_to_suit(
    direct, authority, serve, answer, advice
):
    server = serve(lambda sock: (sock.recv(1 << 16), sock.sendall(answer)))
    with pytest.raises(OpenError, match=advice):
        dial_tls(direct, authority, server)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_target_that_needs_a_client_certificate_says_so(direct, authority, serve, version):
    """TLS 1.2 refuses during the handshake, and TLS 1.3 at the first read."""
    authority.context.verify_mode, authority.context.maximum_version = ssl.CERT_REQUIRED, version
    with pytest.raises((OpenError, BrokenTlsError), match="wants a client certificate; leave"):
        direct.run(read_once(dial_tls(direct, authority, serve(authority.wrap))))


async def read_once(connection):
    try:
        return await async_io.receive(connection)
    finally:
        connection.abort()


def test_ssl_cert_file_is_honoured(direct, authority, serve, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.file))
    monkeypatch.setattr(egress, "_system_context", egress._system_context.__wrapped__)
    server = serve(lambda sock: authority.wrap(sock).sendall(b"hi"))
    connection = direct.run(
        direct.targets.dial(Request("localhost", server.port, tls=True), "test")
    )
    assert direct.run(drain(connection))[0] == b"hi"


def test_curl_speaks_http_1_to_a_forward_that_ends_tls(direct, authority, serve):
    server = serve(lambda sock: sock.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + sock.recv(4096)))
    forward = authority.ending(server.port)
    direct.apply(forward)
    assert curl(f"http://localhost:{forward.listen.port}/").returncode != 0
    assert not direct.opened
    done = curl("--cacert", authority.file, f"https://localhost:{forward.listen.port}/")
    assert (done.returncode, done.stdout[:14]) == (0, b"GET / HTTP/1.1")


def test_a_renewed_certificate_is_served_and_a_bad_one_is_not(direct, authority, serve):
    forward = authority.ending(serve(echo).port)
    direct.apply(forward)
    assert direct.listeners.expiries()[f"forward {forward.name}"] > time.time()

    def served():
        direct.call(direct.listeners.refresh)
        return ssl.get_server_certificate((HOST, forward.listen.port))

    first = served()
    authority.leaf.write_text("half written")
    assert served() == first
    authority.issue()
    assert served() != first


@pytest.mark.parametrize("step", [1, 3, 7, 100])
def test_record_boundaries_are_found_however_reads_fall(step):
    records = b"\x17\3\3\0\4abcd" + b"\x17\3\3\0\0" + b"\x17\3\3\0\1x"
    tracker = _RecordTracker()
    for start in range(0, len(records), step):
        tracker.follow(memoryview(records)[start : start + step])
        assert tracker.at_boundary() == (min(start + step, 20) in (9, 14, 20))
