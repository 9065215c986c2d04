"""Untidy HTTP is passed on if it can mean only one thing, and refused if its framing is unclear."""

import socket
import ssl
import subprocess
from contextlib import suppress

import h11
import pytest
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.protocol.wire.request import Cause
from sendonce.proxy.ingress import clients
from sendonce.proxy.ingress.http import heads
from sendonce.proxy.ingress.http import proxy as http_proxy
from tests.proxy.direct import curl, local
from tests.rig.net import PATIENCE, dial, read_exactly, read_to_end
from tests.tools import require

from .test_http_proxy import OK, answering, ask, get, read_head

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n"


@pytest.fixture
def proxy(direct):
    direct.apply(http_proxy=(address := local()))
    return address


@pytest.fixture
def server(serve):
    """It keeps each head in `heads`, with no Host field. Requests to it have no body."""

    def answer(sock):
        while head := read_head(sock):
            server.heads.append(bytes(head).replace(b"Host: %b\r\n" % server.address.encode(), b""))
            sock.sendall(OK)

    server = serve(answer)
    server.heads = []
    return server


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        (b"\r\n\n\r\nGET @/ HTTP/1.1\r\nHost: x\r\n\r\n", b"GET / HTTP/1.1"),
        (b"GET @/ HTTP/1.1\r\n\r\n", b"GET / HTTP/1.1"),
        (b"GET @/ HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", b"GET / HTTP/1.1"),
        (b"GET @ HTTP/1.0\nA: 1\n\n", b"GET / HTTP/1.1\r\nA: 1"),
        (b" GET \t @/  http/1.1 \r\n\r\n", b"GET / HTTP/1.1"),
        (b"OPTIONS @ HTTP/1.1\r\n\r\n", b"OPTIONS * HTTP/1.1"),
        (b"GET @/caf\xc3\xa9?q=\xe9 HTTP/1.1\r\n\r\n", b"GET /caf\xc3\xa9?q=\xe9 HTTP/1.1"),
        (b'GET @/%41%zz%/../{"|}\\ HTTP/1.1\r\n\r\n', b'GET /%41%zz%/../{"|}\\ HTTP/1.1'),
        (b"GET @/my file\t1 HTTP/1.1\r\n\r\n", b"GET /my%20file%091 HTTP/1.1"),
        (b"GET @/%0D%0AA:%20 HTTP/1.1\r\n\r\n", b"GET /%0D%0AA:%20 HTTP/1.1"),
        (b"GET @/ HTTP/1.1\r\nA : 1\r\nB:\r\n\r\n", b"GET / HTTP/1.1\r\nA: 1\r\nB: "),
        (b"GET @/ HTTP/1.1\r\nA: 1\r\n\t2\r\n\r\n", b"GET / HTTP/1.1\r\nA: 1 2"),
        (b"GET @/ HTTP/1.1\r\nA: 1\r2\x003\xe9\r\n\r\n", b"GET / HTTP/1.1\r\nA: 1 2 3\xe9"),
        (
            b"PUT @/ HTTP/1.1\r\nContent-Length: 0, 0\r\nContent-Length: 0\r\n\r\n",
            b"PUT / HTTP/1.1\r\nContent-Length: 0",
        ),
    ],
)
def test_a_request_with_one_meaning(proxy, server, sent, arrives):
    assert ask(proxy, sent.replace(b"@", b"http://" + server.address.encode())).endswith(b"ok")
    assert server.heads == [arrives + b"\r\n\r\n"]


@pytest.mark.parametrize(
    "fields",
    [
        b"Content-Length : 5",
        b"Transfer-Encoding\t: chunked",
        b" Content-Length: 5",
        b"A: 1\rContent-Length: 5",
        b"Transfer-Encoding: \vchunked",
        b"Content-Length: 5\r\nContent-Length: 6",
        b"Content-Length: +5",
        b"Content-Length: 1\r\n 2",
        b"Content-Length:",
        b"Transfer-Encoding: ,",
        b"Transfer-Encoding: identity",
        b"Transfer-Encoding: gzip, chunked",
        b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        b"If-Match nothing",
    ],
)
def test_a_request_with_two_opens_nothing(direct, proxy, fields):
    answer = ask(proxy, b"POST http://localhost/ HTTP/1.1\r\n%b\r\n\r\n0\r\n\r\n" % fields)
    assert answer.split()[1] in (b"400", b"501")
    assert not direct.opened


@pytest.mark.parametrize(
    ("line", "target"),
    [
        ("CONNECT Files.test:443/ HTTP/1.1\r\nContent-Length: x", ("files.test", 443, False)),
        ("CONNECT ::1:443 HTTP/1.0", ("::1", 443, False)),
        ("CONNECT [::1]:443 HTTP/1.1", ("::1", 443, False)),
        ("GET http://bücher.test/ HTTP/1.1", ("xn--bcher-kva.test", 80, False)),
        ("GET http://b%C3%BCcher.test:81/ HTTP/1.1", ("xn--bcher-kva.test", 81, False)),
        ("GET HTTP://ann:p%40ss@files.test.:/ HTTP/1.1", ("files.test.", 80, False)),
        ("GET https://files.test HTTP/1.1", ("files.test", 443, True)),
        ("GET http://a.test%2F.b.test/ HTTP/1.1", None),
        ("GET http://a.test b.test/ HTTP/1.1", None),
        ("GET http://::1/ HTTP/1.1", None),
        ("CONNECT ::1 HTTP/1.1", None),
    ],
)
def test_targets(direct, proxy, line, target):
    direct.failure = Cause.NOT_ALLOWED  # So nothing is looked up or dialled.
    assert ask(proxy, f"{line}\r\n\r\n".encode()).split()[1] == (b"403" if target else b"400")
    assert [(it.host, it.port, it.tls) for it, *_ in direct.opened] == [target] * bool(target)


@pytest.mark.parametrize(
    "start", [b"\x16\x03\x01", b"GET http://localhost/\r\n", b"PRI * HTTP/2.0\r\n", b"\n" * 40_000]
)
def test_what_cannot_become_a_request_is_refused_with_no_wait(proxy, start):
    with dial(proxy.port) as sock:
        sock.sendall(start)
        assert read_head(sock).split()[1] in (b"400", b"431")


def test_a_blank_line_after_a_body_does_not_begin_a_request(proxy, server, monkeypatch):
    monkeypatch.setattr(clients, "HANDSHAKE_TIMEOUT", 0.5)
    monkeypatch.setattr(http_proxy, "IDLE_TIMEOUT", 1)
    with dial(proxy.port) as sock:
        sock.sendall(get(server) + b"\r\n" + get(server) + b"\r\n")
        assert read_exactly(sock, 2 * len(OK)) == 2 * OK
        sock.sendall(b"\r\n")
        assert read_to_end(sock) == b""


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        (b"\r\n" + OK + b"\r\n", OK),
        (b"http/1.1  200  OK \nContent-Length : 2\n\nok", OK),
        (OK.replace(b"OK\r\n", b"OK\r\n stray\r\nno field\r\nA B: c\r\n"), OK),
        (OK.replace(b"OK\r\n", b"OK\r\nTransfer-Encoding: Identity\r\n"), OK),
        (
            OK.replace(b"2\r\n", b"2\r\nA: 1\r\n 2\x003\r\n"),
            OK.replace(b"2\r\n", b"2\r\nA: 1 2 3\r\n"),
        ),
        (CHUNKED.replace(b"OK\r\n", b"OK\r\nContent-Length: 99\r\n"), CHUNKED),
        (CHUNKED.replace(b"chunked", b", Chunked,"), CHUNKED),
        (b"HTTP/1.1 103\r\nA : 1\r\n\r\n\r\n" + OK, b"HTTP/1.1 103 \r\nA: 1\r\n\r\n" + OK),
        (OK.replace(b"2\r\n", b"2\r\nContent-Length: 3\r\n"), None),
        (OK.replace(b"Content-Length:", b"Content-Length"), None),
        (CHUNKED.replace(b"chunked", b"chunked, chunked"), None),
    ],
)
def test_responses(proxy, serve, sent, arrives):
    answer = ask(proxy, get(serve(answering(sent))))
    assert answer == arrives if arrives else answer.startswith(b"HTTP/1.1 502 ")


def test_a_password_with_no_padding(direct, server, tmp_path):
    (file := tmp_path / "password").write_text("ann:pass")
    direct.apply(http_proxy=(proxy := local()), proxy_password_file=file)
    assert ask(proxy, get(server, fields="Proxy-Authorization: basic  YW5uOnBhc3M\r\n")) == OK


def test_curl_sends_the_server_the_same_head_with_the_proxy_as_without(proxy, server):
    for way in ([], ["-x", proxy]):
        assert curl(*way, f"{server.address}/a%20b?q=café").stdout == b"ok"
    assert server.heads[0] == server.heads[1]


@pytest.mark.parametrize("program", ["wget -qO-", "busybox wget -qO-"])
def test_small_clients(proxy, server, program):
    name, *words = program.split()
    command = [require(name), *words, f"http://{server.address}/my café"]
    env = {"http_proxy": f"http://{proxy}"}
    assert subprocess.run(command, env=env, capture_output=True, timeout=PATIENCE).stdout == b"ok"


def test_an_https_url_is_fetched_over_verified_tls(direct, serve, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca")
    direct.apply(http_proxy=(proxy := local()), target_ca=tmp_path / "ca")

    def answer(sock):
        with context.wrap_socket(sock, server_side=True) as secure:
            answering(OK)(secure)
            secure.shutdown(socket.SHUT_WR)
            read_to_end(secure)

    port = serve(answer).port
    assert ask(proxy, b"GET https://localhost:%d/ HTTP/1.1\r\n\r\n" % port) == OK
    assert b"TLS to" in ask(proxy, b"GET https://127.0.0.1:%d/ HTTP/1.1\r\n\r\n" % port)


PIECES = [b"\r\n", b"\n", b"\r", b" ", b"\t", b":", b"\0", b",", b"5", b"A", b"chunked"]
PIECES += [b"Content-Length", b"\r\nContent-Length: 5", b"\r\nTransfer-Encoding:", b"\r\nA: b"]


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=10))
def test_mending_never_changes_the_framing_of_a_request_that_h11_takes_as_it_is(pieces):
    def framing(head):
        (parser := h11.Connection(h11.SERVER)).receive_data(head)
        with suppress(h11.RemoteProtocolError):
            return [it for it in parser.next_event().headers if b"-" in it[0]]

    data = bytearray(b"PUT http://a/ HTTP/1.1\r\nHost: a\r\nB: c%b\r\n\r\n" % b"".join(pieces))
    head = bytes(data[: heads.length_of_head(data, 0, is_request=True)])
    with suppress(h11.RemoteProtocolError):
        mended = heads.mend_request(head)
        assert mended.count(b"\r") == mended.count(b"\n") == mended.count(b"\r\n")
        assert mended.index(b"\r\n\r\n") == len(mended) - 4
        assert framing(head) in (None, framing(mended))
