"""Status says why a link is missing or a stream failed, and counts no good download as failed."""

import ssl
import urllib.request
from contextlib import suppress

import pytest
import trustme

from tests.proxy.direct import curl
from tests.rig import (
    HOST,
    Pair,
    Server,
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

from .conversations import ping

BODY = noise(100_000)
ROUNDS = 5


def told(site, reason):
    return " ".join(it["text"] for it in site.status()["problems"] if it["reason"] == reason)


def test_both_sites_say_why_there_is_no_link_until_there_is_one(tmp_path):
    run("keygen", other := tmp_path / "other.pem")
    with Pair(start=False, link=False) as pair:
        near = pair.connect(ready=False)
        wait_until(lambda: "`sendonce serve` is running" in told(near, "no_link"))
        pair.key, right = other, pair.key
        far = pair.serve()
        for site in (near, far):
            wait_until(lambda site=site: "same --key" in told(site, "no_link"))
        assert "same --key" in " ".join(run("status", near.admin).stdout.split())

        far.kill()
        pair.key = right
        far = pair.serve()
        wait_until(lambda: near.ready and near.status()["problems"] == [])
        near.process.terminate()
        wait_until(lambda: "is stopping; check that it runs" in told(far, "no_link"))


def test_each_kind_of_failed_stream_has_its_reason():
    def fail(sock):
        sock.recv(1)
        reset(sock)

    closed, ports = f"{HOST}:{free_port()}", [free_port(), free_port()]
    forwards = [f"--forward={ports[0]}={HOST}:{free_port()}", f"--forward={ports[1]}={closed}"]
    with Pair(fail, ["--allow", closed], forwards) as pair:
        for port in (*ports, pair.port):
            with suppress(ConnectionError), dial(port) as sock:
                sock.sendall(b"?")
                read_until_reset(sock)
        for site in pair.sites:
            wait_until(lambda site=site: len(site.status()["problems"]) == 3)
            assert "add --allow" in told(site, "denied")
            assert "check that the server is running" in told(site, "unreachable")
            assert "the target reset the connection" in told(site, "reset")


def test_streams_that_lose_or_lack_a_link_name_the_time_limits():
    limits = ["--resume-timeout", 0, "--wait-timeout", "100ms"]
    with Pair(echo, connect=limits, check=False) as pair, pair.dial() as sock:
        ping(sock)
        with pair.link.outage():
            read_until_reset(sock)
            with suppress(ConnectionError), pair.dial() as late:
                read_until_reset(late)
            assert "--resume-timeout" in told(pair.near, "link_lost")
            assert "--wait-timeout" in told(pair.near, "turned_away")


@pytest.fixture(scope="module")
def https(tmp_path_factory):
    """Forwards to one HTTPS server. A request's path says how the server ends."""
    folder, authority = tmp_path_factory.mktemp("https"), trustme.CA()
    authority.cert_pem.write_to_path(ca := folder / "ca")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(pem := folder / "pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)

    def answer(plain):
        with context.wrap_socket(plain, server_side=True) as sock:
            ending = sock.recv(4096).split()[1]
            sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(BODY), BODY))
            while ending == b"/endless":
                sock.sendall(BODY)
            if ending.startswith(b"/waits"):
                read_to_end(sock)
            if ending.endswith(b"notifies"):
                sock.unwrap()

    with Server(answer) as server:
        ports = {"hops": free_port(), "passed": free_port()}
        hops = f"{ports['hops']}=tls://{server.address},cert={pem},cert-key={pem}"
        forwards = ["--forward", hops, "--forward", f"{ports['passed']}={server.address}"]
        with Pair(None, ["--allow", server.address, "--target-ca", ca], forwards) as pair:
            pair.ports, pair.ca = ports, ca
            yield pair


def outcomes(pair):
    for site in pair.sites:
        site.wait_for_metric("sendonce_streams_active", 0)
    return [
        site.metric("sendonce_streams_total", outcome=outcome)
        for outcome in ("completed", "reset")
        for site in (pair.near, pair.far)
    ]


def by_curl(url, ca):
    return curl("--cacert", ca, url).stdout


def by_python(url, ca):
    """It closes without close_notify."""
    secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
    with urllib.request.build_opener(urllib.request.ProxyHandler({}), secure).open(url) as answer:
        return answer.read()


@pytest.mark.parametrize("ending", ["closes", "notifies", "waits", "waits-and-notifies"])
@pytest.mark.parametrize("fetch", [by_curl, by_python])
@pytest.mark.parametrize("way", ["hops", "passed"])
def test_a_good_download_is_completed_however_its_ends_part(https, way, fetch, ending):
    before = outcomes(https)
    for _ in range(ROUNDS):
        assert fetch(f"https://{HOST}:{https.ports[way]}/{ending}", https.ca) == BODY
    assert outcomes(https) == [before[0] + ROUNDS, before[1] + ROUNDS, *before[2:]]


@pytest.mark.parametrize("way", ["hops", "passed"])
def test_a_download_that_its_client_abandons_is_not(https, way):
    before, context = outcomes(https), ssl.create_default_context(cafile=https.ca)
    with context.wrap_socket(dial(https.ports[way]), server_hostname=HOST) as sock:
        sock.sendall(b"GET /endless HTTP/1.1\r\n\r\n")
        read_exactly(sock, len(BODY))
        wait_until(lambda: https.near.metric("sendonce_buffer_used_bytes") > len(BODY))
    # The far site cannot tell what the client never read.
    assert outcomes(https)[::2] == [before[0], before[2] + 1]
    assert "the client left" in told(https.near, "reset")
