import http.client
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler

import pytest

from sendonce.protocol.wire.request import Cause
from sendonce.proxy.ingress import clients
from sendonce.proxy.ingress.http import relay
from tests.proxy.direct import curl, echo, local
from tests.rig import noise
from tests.rig.net import (
    PATIENCE,
    dial,
    read_exactly,
    read_to_end,
    read_until_reset,
    reset,
    wait_until,
)

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@pytest.fixture
def proxy(direct):
    address = local()
    direct.apply(http_proxy=address)
    return address


@pytest.fixture
def web(serve):
    """Starts a keep-alive server that answers with its name and the path, or with the body."""

    def start(name):
        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_GET(self, body=None):
                seen.append(self.headers)
                body = body or f"<{name}{self.path}>".encode()
                self.send_response_only(200)
                self.send_header("Content-Length", len(body))
                self.end_headers()
                self.wfile.write(body)

            def do_POST(self):
                self.do_GET(self.rfile.read(int(self.headers["Content-Length"])))

        seen = []
        server = serve(lambda sock: Handler(sock, ("", 0), None))
        server.seen = seen
        return server

    return start


def get(server, path="/", fields="", version="1.1"):
    return f"GET http://{server.address}{path} HTTP/{version}\r\nHost: x\r\n{fields}\r\n".encode()


def ask(proxy, request):
    with dial(proxy.port) as sock:
        sock.sendall(request)
        sock.shutdown(socket.SHUT_WR)
        return bytes(read_to_end(sock))


def read_head(sock):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += read_exactly(sock, 1)
    return head


def answering(response):
    return lambda sock: read_head(sock) and sock.sendall(response)


def test_requests_are_rewritten_and_stripped(proxy, web):
    server = web("a")
    fields = "Connection: x-hop\r\nX-Hop: 1\r\nProxy-Authorization: Basic eDp5\r\nX-Kept: 1\r\n"
    assert ask(proxy, get(server, "?q=1#part", fields)).endswith(b"<a/?q=1>")
    assert dict(server.seen[0]) == {"Host": server.address, "X-Kept": "1"}


def test_pipelined_requests_each_reach_their_own_host(direct, proxy, web):
    a, b = web("a"), web("b")
    answer = ask(proxy, get(a, "/1") + get(a, "/2") + get(b, "/3") + get(a, "/4"))
    assert re.findall(rb"<(.*?)>", answer) == [b"a/1", b"a/2", b"b/3", b"a/4"]
    assert [name for _, name, _ in direct.opened] == ["http-proxy"] * 3


def test_curl_reuses_its_connection_across_hosts(proxy, web):
    a, b = web("a"), web("b")
    done = curl("-x", proxy, "-w", "%{num_connects}", f"{a.address}/1", f"{b.address}/2")
    assert done.stdout == b"<a/1>1<b/2>0"


@pytest.mark.parametrize("tunnel", [[], ["--proxytunnel"]])
def test_a_large_body_crosses_both_ways(proxy, web, tmp_path, tunnel):
    body = noise(5_000_000)
    (tmp_path / "body").write_bytes(body)
    expect = ["-H", "Expect: 100-continue", "--expect100-timeout", 2 * PATIENCE]
    data = ["--data-binary", f"@{tmp_path / 'body'}"]
    assert curl("-x", proxy, *tunnel, *expect, *data, web("a").address).stdout == body


def test_connect_keeps_bytes_sent_early(direct, proxy, serve):
    direct.read_size = 100
    early = noise(10_000)
    answer = ask(proxy, f"CONNECT {serve(echo).address} HTTP/1.0\r\n\r\n".encode() + early)
    assert answer == b"HTTP/1.1 200 Connection established\r\n\r\n" + early


@pytest.mark.parametrize(
    ("cause", "status"),
    [(Cause.NOT_ALLOWED, b"403"), (Cause.REFUSED, b"502"), (Cause.TIMED_OUT, b"504")],
)
@pytest.mark.parametrize("line", [b"CONNECT localhost:80", b"POST http://localhost/"])
def test_a_failure_arrives_as_text_despite_unread_bytes(direct, proxy, cause, status, line):
    direct.failure = cause
    head = line + b" HTTP/1.1\r\nHost: x\r\nContent-Length: 300000\r\n\r\n"
    answer = ask(proxy, head + bytes(300_000))
    assert answer.split()[1] == status
    assert answer.endswith(b"\r\n\r\nsendonce: it failed\\r\\nX-Injected: yes\n")


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (b"GET / HTTP/1.1", b"400"),
        (b"GET ftp://localhost/ HTTP/1.1", b"400"),
        (b"GET http://localhost:99999/ HTTP/1.1", b"400"),
        (b"GET http://[:::]/ HTTP/1.1", b"400"),
        (b"CONNECT localhost HTTP/1.1", b"400"),
        (b"\5\1\0", b"400"),
        (
            b"PUT http://localhost/ HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked",
            b"400",
        ),
        pytest.param(b"GET http://localhost/ HTTP/1.1\r\nA: " + b"a" * 50_000, b"431", id="long"),
        pytest.param(b"GET http://localhost/ HTTP/1.1" + b"\r\nA: a" * 300, b"431", id="many"),
    ],
)
def test_a_bad_request_opens_nothing(direct, proxy, start, status):
    assert ask(proxy, start + b"\r\nHost: x\r\n\r\n").split()[1] == status
    assert not direct.opened


def test_every_request_needs_the_password(direct, web, password_file):
    proxy, server = local(), web("a")
    direct.apply(http_proxy=proxy, proxy_password_file=password_file)
    assert b"407" in curl("-x", proxy, "-p", "-U", "ann:guess", server.address).stderr
    assert not direct.opened
    asked_first = curl("-x", proxy, "--proxy-anyauth", "-U", "ann:open:sesame", server.address)
    assert asked_first.stdout == b"<a/>"
    field = "Proxy-Authorization: Basic YW5uOm9wZW46c2VzYW1l\r\n"
    answer = ask(proxy, get(server, fields=field) + get(server))
    assert re.findall(rb"HTTP/1.1 (\d+)", answer) == [b"200", b"407"]


def test_bodies_are_framed_for_each_kind_of_client(proxy, serve):
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nSum: 1\r\n\r\n"
    server = serve(answering(chunked))
    assert ask(proxy, get(server)) == chunked
    assert ask(proxy, get(server, version="1.0")).endswith(b"close\r\n\r\nok")
    until_close = serve(answering(b"HTTP/1.0 200 OK\r\n\r\nok"))
    assert ask(proxy, get(until_close)).endswith(b"2\r\nok\r\n0\r\n\r\n")


def test_a_cut_off_response_resets_the_client(proxy, serve):
    with dial(proxy.port) as sock:
        sock.sendall(get(serve(answering(OK[:-1]))))
        assert OK[:-1].startswith(read_until_reset(sock))


def test_a_server_that_is_not_http_or_is_silent(proxy, serve, monkeypatch):
    assert ask(proxy, get(serve(answering(b"SSH-2.0\r\n\r\n")))).split()[1] == b"502"
    monkeypatch.setattr(relay, "SILENCE_TIMEOUT", 0.05)
    assert ask(proxy, get(serve(read_to_end))).split()[1] == b"504"


def test_only_a_safe_request_is_repeated_when_a_kept_server_closes(proxy, serve):
    server = serve(lambda sock: (answering(OK)(sock), read_head(sock)))
    assert ask(proxy, get(server) * 2) == OK * 2
    assert server.accepted == 2
    # The client's connection closes unanswered, so that the client may decide.
    assert ask(proxy, get(server) + get(server).replace(b"GET", b"POST")) == OK
    assert server.accepted == 3


@pytest.mark.parametrize("method", [b"GET", b"POST"])
def test_a_kept_server_that_began_to_answer_is_not_asked_again(proxy, serve, method):
    server = serve(lambda sock: (answering(OK)(sock), answering(b"HTTP/1.1 2")(sock)))
    answer = ask(proxy, get(server) + get(server).replace(b"GET", method))
    assert answer.startswith(OK + b"HTTP/1.1 502")
    assert server.accepted == 1


@pytest.fixture
def quick_looks(monkeypatch):
    monkeypatch.setattr(relay, "LOOK_INTERVAL", 0.02)
    monkeypatch.setattr(relay, "LEFT_TIMEOUT", 0.1)


@pytest.mark.parametrize("leave", [reset, socket.socket.close], ids=["reset", "close"])
@pytest.mark.parametrize("behind", [b"", b"GET http://localhost/ HTTP/1.1\r\n\r\n"])
@pytest.mark.parametrize("begun", [b"", OK[:-1]], ids=["before", "in the response"])
def test_a_client_that_gives_up_frees_its_place_and_its_server(
    direct, proxy, serve, quick_looks, leave, behind, begun
):
    heard, over = threading.Event(), threading.Event()
    server = serve(lambda far: (answering(begun)(far), heard.set(), over.wait(PATIENCE)))
    sock = dial(proxy.port)
    sock.sendall(get(server))
    assert heard.wait(PATIENCE)
    read_exactly(sock, len(begun))
    sock.sendall(behind)
    leave(sock)
    assert wait_until(lambda: not direct.streams and not direct.listeners.pending, 20)
    over.set()


@pytest.mark.parametrize("rest", [OK[:-1], b"nonsense\r\n"], ids=["answer", "refusal"])
def test_a_client_that_only_half_closes_waits_as_long_as_any(proxy, serve, quick_looks, rest):
    probed = threading.Event()

    def slow(far):
        read_head(far)
        probed.wait(PATIENCE)
        far.sendall(rest)
        time.sleep(3 * relay.LEFT_TIMEOUT)
        far.sendall(OK[-1:])

    with dial(proxy.port) as sock:
        sock.sendall(get(serve(slow)))
        sock.shutdown(socket.SHUT_WR)
        first = sock.recv(100)
        probed.set()
        answer = first + read_to_end(sock)
    assert answer == OK if rest in OK else answer.startswith(b"HTTP/1.1 502 ")


def test_idle_connections_are_limited_and_end_at_close(direct, proxy, web):
    server = web("a")
    direct.listeners._pending.relays = type(direct.listeners._pending.relays)(1)
    client = http.client.HTTPConnection(proxy.host, proxy.port, timeout=PATIENCE)
    client.request("GET", f"http://{server.address}/")
    assert client.getresponse().read() == b"<a/>"
    assert ask(proxy, get(server)).split()[1] == b"503"
    direct.call(direct.listeners.close)
    with client.sock:
        client.sock.settimeout(10)
        assert read_to_end(client.sock) == b""


def test_a_stalled_head_is_answered(proxy, monkeypatch):
    monkeypatch.setattr(clients, "HANDSHAKE_TIMEOUT", 0.5)
    with dial(proxy.port) as sock:
        sock.sendall(b"GET ")
        assert read_to_end(sock).split()[1] == b"408"
