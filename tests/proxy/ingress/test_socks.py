import pytest

from sendonce.protocol.wire.request import Cause
from sendonce.proxy.ingress import clients
from tests.proxy.direct import curl, echo, local
from tests.rig.net import dial, read_exactly, read_to_end

HELLO, WELCOME = b"\5\1\0", b"\5\0"
LOOPBACK = b"\1\x7f\0\0\1"


def connect(address, port, command=1):
    return bytes([5, command, 0]) + address + port.to_bytes(2)


def reply(code):
    return bytes([5, code, 0, 1]) + bytes(6)


def web(sock):
    sock.recv(4096)
    sock.sendall(b"HTTP/1.0 200 OK\r\n\r\nhello")


@pytest.fixture
def socks(direct):
    address = local()
    direct.apply(socks=address, proxy_peer="hq")
    return address


@pytest.mark.parametrize(
    ("address", "host"),
    [
        (LOOPBACK, "127.0.0.1"),
        (b"\3\x09localhost", "localhost"),
        (b"\4" + bytes(10) + b"\xff\xff\x7f\0\0\1", "::ffff:"),
    ],
)
def test_connect_keeps_bytes_sent_early(direct, socks, serve, address, host):
    with dial(socks.port) as sock:
        sock.sendall(HELLO + connect(address, serve(echo).port) + b"early")
        assert read_exactly(sock, 17) == WELCOME + reply(0) + b"early"
    [(request, name, peer)] = direct.opened
    assert request.host.startswith(host)
    assert (request.confirm, name, peer) == (True, "socks", "hq")


@pytest.mark.parametrize(
    ("cause", "code"),
    [(Cause.NOT_ALLOWED, 2), (Cause.LINK_LOST, 3), (Cause.UNKNOWN_HOST, 4), (Cause.REFUSED, 5),
     (Cause.TIMED_OUT, 6), (Cause.OVERLOADED, 1)],
)  # fmt: skip
def test_a_failure_arrives_as_its_code_despite_unread_bytes(direct, socks, cause, code):
    direct.failure = cause
    with dial(socks.port) as sock:
        sock.sendall(HELLO + connect(LOOPBACK, 80) + bytes(200_000))
        assert read_to_end(sock) == WELCOME + reply(code)


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", b"\5\xff"),
        (b"\5\1\1", b"\5\xff"),
        (HELLO + connect(LOOPBACK, 80, command=3), WELCOME + reply(7)),
        (HELLO + connect(b"\x09", 80), WELCOME + reply(8)),
        (HELLO + connect(b"\3\0", 80), WELCOME + reply(4)),
        (HELLO + connect(b"\3\2\xff\0", 80), WELCOME + reply(4)),
    ],
)
def test_a_bad_request_opens_nothing(direct, socks, sent, answer):
    with dial(socks.port) as sock:
        sock.sendall(sent)
        assert read_to_end(sock) == answer
    assert not direct.opened


def test_a_stalled_handshake_is_reset(socks, monkeypatch):
    monkeypatch.setattr(clients, "HANDSHAKE_TIMEOUT", 0.2)
    with pytest.raises(ConnectionResetError), dial(socks.port) as sock:
        sock.sendall(b"\5")
        sock.recv(1)


def test_curl_needs_the_current_password(direct, serve, password_file, caplog):
    address, url = local(), f"http://localhost:{serve(web).port}/"
    direct.apply(socks=address, proxy_password_file=password_file)

    def fetch(*user):
        return curl("-x", f"socks5h://{address}", *user, url).stdout

    assert fetch() == fetch("-U", "ann:guess") == b""
    assert not direct.opened
    assert fetch("-U", "ann:open:sesame") == b"hello"
    password_file.write_text("bob:new")
    direct.call(direct.listeners.refresh)
    assert fetch("-U", "ann:open:sesame") == b""
    assert fetch("-U", "bob:new") == b"hello"
    assert "guess" not in caplog.text
