"""Interception between two real sites: who is verified, what passes through, and how it ends."""

import queue
import socket
import ssl
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
import trustme

from tests.rig import (
    HOST,
    Process,
    Relay,
    dial,
    echo,
    free_port,
    noise,
    read_exactly,
    read_to_end,
    read_until_reset,
    reset,
    run,
    wait_until,
)
from tests.rig.net import PATIENCE
from tests.tools import require

from .conversations import IMPATIENT, MIB, in_background, pass_on, ping
from .estate import Estate, replace_file
from .programs import assert_sent_once, curl, link_cost, wait_for_port, website
from .tls_end import BARE_CLOSE, RESET, Tls, read_with_ending

HASTY = """
from sendonce.proxy.ingress.intercept import interception
interception.SILENCE_TIMEOUT = 0.2
"""
STUCK_SIGNING = """
import logging, pathlib, time
from sendonce.proxy.trust.issuer import Issuer
context_for = Issuer.context_for
def stuck(*arguments):
    logging.warning("signing is stuck")
    while not pathlib.Path({go_on!r}).exists():
        time.sleep(0.01)
    return context_for(*arguments)
Issuer.context_for = stuck
"""
OLD_PEER = """
from sendonce.proxy.session import shared
shared.FEATURES = ()
"""
RENEGOTIATING = """
const [cert, key] = process.argv.slice(1, 3).map((it) => require("fs").readFileSync(it));
require("https").createServer({cert, key, maxVersion: "TLSv1.2"}, (request, reply) => {
    if (request.url == "/") reply.end("ok");
    else request.socket.renegotiate({}, () => reply.end("ok"));
}).listen(process.argv[3], "127.0.0.1");
"""
VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


class Sites(SimpleNamespace):
    """`localhost` and 127.0.0.1 are allowed. Unless told otherwise, both are listed."""

    def tunnel(self, port, host="localhost", early=b""):
        sock = dial(self.http)
        sock.sendall(f"CONNECT {host}:{port} HTTP/1.1\r\nHost: x\r\n\r\n".encode() + early)
        assert read_exactly(sock, 39) == b"HTTP/1.1 200 Connection established\r\n\r\n"
        return sock

    def trusting(self, *protocols, ca=None):
        context = ssl.create_default_context(cafile=ca or self.ca.with_suffix(".crt"))
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        context.set_alpn_protocols(protocols)
        return context

    def secure(self, port, context=None, name="localhost", **options):
        context = context or self.trusting()
        return context.wrap_socket(self.tunnel(port, **options), server_hostname=name)

    def curl(self, port, path="/"):
        """The body, or None if curl fails."""
        through = ["-x", f"{HOST}:{self.http}", "--cacert", self.ca.with_suffix(".crt")]
        done = curl(*through, f"https://localhost:{port}{path}", check=False)
        return None if done.returncode else done.stdout

    def tls_origin(self, handler=echo, context=None):
        context = context or self.estate.server_context()

        def serve(sock):
            with context.wrap_socket(sock.dup(), server_side=True) as secured:
                handler(secured)

        return self.estate.origin(serve)

    def hints(self, port):
        found = self.near.status()["hints"]
        return {it["reason"]: it["text"] for it in found if f":{port} " in it["text"]}


@contextmanager
def two_sites(folder, far_preamble=IMPATIENT, near_preamble=IMPATIENT, alike=None, **settings):
    """`settings` are the near site's, and those in `alike` are both sites'."""
    with Estate(folder) as estate:
        run("authority", ca := folder / "ca.pem", "localhost", HOST).check_returncode()
        both, alike = ["localhost:*", f"{HOST}:*"], {"key": estate.key(), **(alike or {})}
        far = estate.serve({"preamble": far_preamble}, allow=both, target_ca=estate.ca(), **alike)
        link = estate.enter_context(Relay(estate.listen))
        ways = {"http_proxy": free_port(), "socks": free_port(), "dial": f"{HOST}:{link.port}"}
        settings = {"intercept": both, "intercept_ca": ca, **ways, **settings}
        near = estate.connect({"preamble": near_preamble}, **alike, **settings)
        near.wait_ready()
        ports = {"http": ways["http_proxy"], "socks": ways["socks"]}
        yield Sites(estate=estate, far=far, near=near, link=link, ca=ca, **ports)
        far.check()
        near.check()


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with two_sites(tmp_path_factory.mktemp("intercept")) as sites:
        yield sites


@pytest.mark.parametrize("way", ["http", "socks5h"])
def test_a_repeat_is_saved_through_either_proxy(sites, way):
    data = noise(2 * MIB, way)
    server = sites.tls_origin(website({"/": data}))
    proxy = f"{way}://{HOST}:{sites.http if way == 'http' else sites.socks}"

    def fetch():
        url = f"https://LocalHost:{server.port}/"
        intact = curl("-x", proxy, "--cacert", sites.ca.with_suffix(".crt"), url).stdout == data
        assert intact

    assert_sent_once(sites.near, len(data), fetch)
    assert server.accepted == 2 and not sites.hints(server.port)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("offered", "spoken", "agreed"),
    [
        (["h2", "http/1.1"], ["h2", "http/1.1"], "h2"),
        (["h2", "http/1.1"], ["http/1.1"], "http/1.1"),
        (["h2", "http/1.1"], [], None),
        ([], ["h2"], None),
    ],
)
def test_the_client_gets_the_protocol_that_the_server_chose(
    sites, offered, spoken, agreed, version
):
    serving, trusting = sites.estate.server_context(), sites.trusting(*offered)
    serving.set_alpn_protocols(spoken)
    serving.maximum_version = trusting.maximum_version = version

    def tell(tls):
        tls.sendall(str(tls.selected_alpn_protocol()).encode().ljust(8))
        echo(tls)

    server = sites.tls_origin(tell, serving)
    with sites.secure(server.port, trusting) as client:
        assert client.selected_alpn_protocol() == agreed
        assert read_exactly(client, 8).decode().strip() == str(agreed)
        ping(client)
    assert not sites.hints(server.port)


@pytest.mark.parametrize(("host", "kind"), [("localhost", "DNS"), (HOST, "IP Address")])
def test_the_certificate_names_the_verified_host_whatever_the_sni(sites, host, kind):
    serving, trusting, names = sites.estate.server_context(host), sites.trusting(), []
    serving.sni_callback = lambda _, name, __: names.append(name)
    trusting.check_hostname = False
    server = sites.tls_origin(context=serving)
    with sites.secure(server.port, trusting, "bank.test", host=host) as client:
        assert client.getpeercert()["subjectAltName"] == ((kind, host),)
        ping(client)
    assert names == [host if kind == "DNS" else None]


@pytest.mark.parametrize(
    ("stranger", "name", "cause"),
    [(True, "localhost", "unable to get local issuer"), (False, "other.test", "Hostname mismatch")],
)
def test_a_server_that_fails_verification_gets_nothing(sites, stranger, name, cause):
    issuer, served = trustme.CA() if stranger else sites.estate.authority, []
    issuer.issue_cert(name).configure_cert(context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    server = sites.tls_origin(served.append, context)
    with pytest.raises(ssl.SSLError, match="HANDSHAKE_FAILURE"):
        sites.secure(server.port)
    for site in (sites.near, sites.far):
        site.wait_for_log(f"TLS to localhost:{server.port} failed: {cause}")
    remedy = "--target-ca" if stranger else "use the name in its certificate"
    assert remedy in sites.hints(server.port)["intercept_failed"]
    assert not served


def test_a_plain_server_sees_only_the_far_site_s_hello(sites):
    heard = queue.SimpleQueue()

    def plain(sock):
        first = sock.recv(1 << 16)
        sock.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        heard.put(first + read_until_reset(sock))

    with pytest.raises(ssl.SSLError, match="HANDSHAKE_FAILURE"):
        sites.secure(sites.estate.origin(plain).port)
    assert heard.get(timeout=PATIENCE).startswith(b"\x16\x03")


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("first", [b"GET / HTTP/1.1\r\n\r\n", b"x", b"\x16\x03\x01\x00\x01!"])
def test_a_client_that_does_not_speak_tls_passes_through(sites, first, early):
    with sites.tunnel(sites.estate.origin(echo).port, early=first * early) as client:
        client.sendall(first * (not early))
        assert read_exactly(client, len(first)) == first
        ping(client)


def test_half_a_hello_and_then_an_end_pass_through(sites):
    with sites.tunnel(sites.estate.origin(echo).port) as client:
        client.sendall(b"\x16\x03")
        client.shutdown(socket.SHUT_WR)
        assert read_to_end(client) == b"\x16\x03"


@pytest.mark.parametrize("greeting", [b"220 ready\r\n", b""])
def test_a_server_that_speaks_or_ends_first_passes_through(sites, greeting):
    with sites.tunnel(sites.estate.origin(lambda sock: sock.sendall(greeting)).port) as client:
        client.settimeout(10)
        assert read_to_end(client) == greeting


def test_a_hello_that_comes_with_the_connect_is_intercepted(sites):
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = sites.trusting().wrap_bio(incoming, outgoing, server_hostname="localhost")
    with pytest.raises(ssl.SSLWantReadError):
        tls.do_handshake()
    with sites.tunnel(sites.tls_origin().port, early=outgoing.read()) as client:

        def verified():
            incoming.write(client.recv(1 << 16))
            return tls.do_handshake() is None

        assert wait_until(verified, 10)


def test_the_allow_list_and_a_refusal_show_as_before(tmp_path):
    with two_sites(tmp_path) as sites:
        sites.far.reload(allow=f"localhost:{(closed := free_port())}")
        for port, status in ((closed, b"502"), (sites.tls_origin().port, b"403")):
            done = curl("-x", f"{HOST}:{sites.http}", f"https://localhost:{port}", check=False)
            assert status in done.stderr


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mode", [ssl.CERT_REQUIRED, ssl.CERT_OPTIONAL], ids=["needs", "asks"])
def test_a_server_that_wants_a_client_certificate_draws_a_hint(sites, mode, version):
    context = sites.estate.server_context()
    context.verify_mode, context.maximum_version = mode, version
    server = sites.tls_origin(context=context)
    with ExitStack() as stack:
        if mode == ssl.CERT_REQUIRED:
            stack.enter_context(pytest.raises((OSError, EOFError)))
        ping(stack.enter_context(sites.secure(server.port)))
    (hint,) = sites.hints(server.port).values()
    assert hint.startswith(f"localhost:{server.port} ")
    assert "client certificate" in hint and "--intercept" in hint


@contextmanager
def both_ends(sites):
    accepted, context = queue.SimpleQueue(), sites.estate.server_context()
    origin = sites.estate.origin(lambda sock: accepted.put(Tls(sock.dup(), context)))
    with sites.tunnel(origin.port) as sock:
        client = Tls(sock, sites.trusting(), "localhost")
        with (server := accepted.get(timeout=PATIENCE)).sock:
            server.sock.settimeout(PATIENCE)
            yield client, server


def test_a_half_close_crosses(sites):
    with both_ends(sites) as (client, server):
        client.sendall(b"question")
        client.end()
        assert read_to_end(server) == b"question"
        server.sendall(b"answer")
        server.end()
        assert read_to_end(client) == b"answer"


@pytest.mark.parametrize("cutter", ["client", "server"])
@pytest.mark.parametrize(
    ("tail", "ending"),
    [(b"", BARE_CLOSE), (b"\x17\3\3\1\0half a record", RESET)],
    ids=["between records", "inside a record"],
)
def test_an_end_without_close_notify_delivers_all_first(sites, cutter, tail, ending):
    with both_ends(sites) as ends:
        source, sink = ends if cutter == "client" else reversed(ends)
        reading, data = in_background(read_with_ending, sink), noise(MIB, cutter + ending)
        source.sendall(data)
        source.sock.sendall(tail)
        source.sock.shutdown(socket.SHUT_WR)
        intact = reading.result() == (data, ending)
        assert intact


def test_a_server_s_reset_stays_a_reset(sites):
    with both_ends(sites) as (client, server):
        pass_on(server, client, b"half of a reply")
        reset(server.sock)
        assert read_with_ending(client) == (b"", RESET)


def test_a_link_that_is_lost_is_a_reset_and_never_a_close(tmp_path):
    at_once = {"resume_timeout": 0}
    with two_sites(tmp_path, alike=at_once) as sites, both_ends(sites) as (client, server):
        pass_on(server, client, b"half of a reply")
        with sites.link.outage():
            assert read_with_ending(client) == (b"", RESET)
        assert read_with_ending(server) == (b"", RESET)


def test_curl_gets_a_body_that_ends_when_the_server_closes(sites):
    body = noise(100_000, "until the close")
    server = sites.tls_origin(
        lambda tls: (tls.recv(1 << 16), tls.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + body))
    )
    assert sites.curl(server.port) == body


def test_a_server_with_only_an_older_cipher_is_reached(sites):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate = sites.estate.authority.issue_cert("localhost", key_type=trustme.KeyType.RSA)
    certificate.configure_cert(context)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AES256-SHA")
    with sites.secure(sites.tls_origin(context=context).port) as client:
        ping(client)


def test_a_damaged_record_resets_after_what_came_before_and_both_sites_say_why(sites):
    with both_ends(sites) as (client, server):
        reading, data = in_background(read_with_ending, client), noise(MIB, "damaged")
        server.sendall(data)
        server.sock.sendall(b"\x17\3\3\0\x20" + bytes(32))
        intact = reading.result() == (data, RESET)
        assert intact
    for site in (sites.near, sites.far):
        site.wait_for_log("TLS to localhost failed: a record arrived damaged")


def test_both_sites_name_a_server_that_renegotiates(sites):
    own, port = sites.estate.cert("localhost"), free_port()
    with Process([require("node"), "-e", RENEGOTIATING, own["cert"], own["cert_key"], port]):
        wait_for_port(port)
        assert sites.curl(port) == b"ok"
        assert sites.curl(port, "/again") is None
    for site in (sites.near, sites.far):
        site.wait_for_log(f"localhost:{port} .*tried to renegotiate")
        assert "renegotiate" in str(site.status()["problems"])


def test_requests_cost_their_full_size_each_time(sites):
    request = b"GET / HTTP/1.1\r\nCookie: " + b"a" * 20_000 + b"\r\n\r\n"

    def ask():
        with both_ends(sites) as (client, server):
            for _ in range(3):
                client.sendall(request)
                assert read_exactly(server, len(request)) == request

    assert min(link_cost(sites.near, ask) for _ in range(2)) > 3 * len(request)


def test_a_handshake_outlives_a_link(sites):
    arrived, go_on, context = (
        queue.SimpleQueue(),
        queue.SimpleQueue(),
        sites.estate.server_context(),
    )

    def slow(sock):
        arrived.put(sock.recv(1, socket.MSG_PEEK))
        go_on.get(timeout=PATIENCE)
        with context.wrap_socket(sock.dup(), server_side=True) as secured:
            secured.sendall(b"hello")
            echo(secured)

    opening = in_background(sites.secure, sites.estate.origin(slow).port)
    arrived.get(timeout=PATIENCE)
    with sites.link.holding():
        sites.link.cut()
        go_on.put(None)
    with opening.result() as client:
        assert read_exactly(client, 5) == b"hello"
        ping(client)


def test_stalled_handshakes_hold_up_nobody_and_leave_nothing_behind(sites):
    with ExitStack() as stack:
        server = sites.tls_origin()
        for first in (b"", b"\x16\x03\x01") * 40:
            stack.enter_context(sites.tunnel(server.port)).sendall(first)
        crowd = [in_background(sites.secure, server.port) for _ in range(40)]
        for opening in crowd:
            ping(stack.enter_context(opening.result()))
    sites.near.check()
    sites.far.check()


def test_streams_move_while_a_certificate_is_being_signed(tmp_path):
    preamble = STUCK_SIGNING.format(go_on=str(go_on := tmp_path / "go-on"))
    with two_sites(tmp_path, near_preamble=preamble) as sites:
        opening = in_background(sites.secure, sites.tls_origin().port)
        sites.near.wait_for_log("signing is stuck")
        with sites.tunnel(sites.estate.origin(echo).port) as other:
            ping(other)
        go_on.touch()
        with opening.result() as client:
            ping(client)


def test_unlisted_hosts_and_long_silences_stay_end_to_end(tmp_path):
    listed = [f"{HOST}:*", "localhost:1"]
    with two_sites(tmp_path, near_preamble=HASTY, intercept=listed, log_level="debug") as sites:
        own = sites.trusting(ca=sites.estate.ca())
        server = sites.tls_origin()
        with sites.secure(server.port, own) as client:
            ping(client)
        with sites.tunnel(server.port, HOST) as sock:
            sites.near.wait_for_log("is passed through: neither end")
            with own.wrap_socket(sock, server_hostname="localhost") as client:
                ping(client)


def test_an_old_peer_passes_through_and_status_says_why(tmp_path):
    with two_sites(tmp_path, far_preamble=OLD_PEER) as sites:
        server = sites.tls_origin()
        with sites.secure(server.port, sites.trusting(ca=sites.estate.ca())) as client:
            ping(client)
        assert "upgrade" in sites.hints(server.port)["intercept_old_peer"]
        sites.near.wait_for_log("the peer is too old")


def test_the_authority_reloads_unless_it_cannot_vouch_for_the_list(tmp_path):
    with two_sites(tmp_path) as sites:
        server, metric = sites.tls_origin(), "sendonce_certificate_expiry_timestamp_seconds"
        expiry = sites.near.metric(metric, certificate="intercept-ca")
        run("authority", narrow := tmp_path / "narrow.pem", "localhost")
        replace_file(sites.ca, narrow.read_bytes())
        sites.near.wait_for_log("keeping the credentials.*cannot vouch for")
        with sites.secure(server.port) as old_client:
            run("authority", new := tmp_path / "new.pem", "localhost", HOST)
            replace_file(sites.ca, new.read_bytes())
            sites.near.wait_for_log("reloaded .*ca.pem")
            with sites.secure(server.port, sites.trusting(ca=new.with_suffix(".crt"))) as client:
                ping(client)
            assert sites.near.metric(metric, certificate="intercept-ca") > expiry > 0
            sites.near.reload(intercept=[])
            with sites.secure(server.port, sites.trusting(ca=sites.estate.ca())) as client:
                ping(client)
            ping(old_client)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (
            "--socks {port} --intercept a.test:443 --intercept-ca ca.pem",
            "cannot vouch for a.test:443",
        ),
        ("--socks {port} --intercept localhost:443", "add --intercept-ca"),
        ("--intercept localhost:443 --intercept-ca ca.pem", "add --http-proxy"),
        ("--intercept-ca-key ca.pem", "add --intercept-ca"),
    ],
)
def test_a_mistake_stops_the_start(estate, flags, cause):
    run("authority", estate.folder / "ca.pem", "localhost")
    flags = flags.format(port=free_port()).split()
    done = run(
        "connect", f"{HOST}:{estate.listen}", "--key", estate.key(), *flags, cwd=estate.folder
    )
    assert done.returncode == 2 and cause in done.stderr
