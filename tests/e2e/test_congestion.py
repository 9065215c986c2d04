"""The link's congestion control: what is asked for, and what the kernel then uses."""

import socket
from pathlib import Path

import pytest

from tests.rig import Pair, Server, dial, run, spawn

SYSCTLS = Path("/proc/sys/net/ipv4")
NO_BBR = "import sendonce.proxy.link.congestion as it; it.PREFERRED = 'absent'"

pytestmark = pytest.mark.skipif(
    not (SYSCTLS / "tcp_congestion_control").exists(), reason="this needs Linux's TCP"
)


def system_default():
    return (SYSCTLS / "tcp_congestion_control").read_text().strip()


def in_use(pair):
    return [site.status()["peers"][0]["congestion_control"] for site in (pair.far, pair.near)]


def test_bbr_is_the_default_where_it_is_allowed():
    with socket.socket() as probe:
        try:
            probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        except OSError:
            pytest.skip("this kernel does not allow BBR")
    with Pair() as pair:
        assert in_use(pair) == ["bbr", "bbr"]


def test_each_site_chooses_for_itself_and_status_shows_it():
    flags = {"serve": ["--congestion-control", "system"]}
    with Pair(**flags, env={"SENDONCE_CONGESTION_CONTROL": "reno"}) as pair:
        assert in_use(pair) == [system_default(), "reno"]
        assert "reno" in run("status", pair.near.admin, env={"COLUMNS": 200}).stdout
        with pair.link.outage():
            pair.near.wait_unready()
            assert pair.near.status()["peers"][0]["congestion_control"] is None
        pair.near.wait_ready()


def test_it_applies_through_an_outbound_proxy():
    def copy(source, sink):
        try:
            while data := source.recv(1 << 16):
                sink.sendall(data)
        except OSError:
            pass

    def tunnel(client):
        port = int(client.recv(4096).split()[1].rpartition(b":")[2])
        with dial(port) as server:
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            spawn(copy, server, client)
            copy(client, server)

    with Server(tunnel) as proxy:
        via = ["--via", f"http://{proxy.address}"]
        with Pair(connect=via, both=["--congestion-control", "reno"]) as pair:
            assert (proxy.accepted, in_use(pair)) == (1, ["reno", "reno"])


def test_a_refusal_is_said_once_and_warns_only_if_the_algorithm_was_asked_for():
    with Pair(serve=["--congestion-control", "unheard_of"], preamble=NO_BBR) as pair:
        assert in_use(pair) == [system_default()] * 2
        for site, level in ((pair.far, "WARNING"), (pair.near, "INFO")):
            (line,) = [line for line in site.log.splitlines() if "congestion" in line]
            assert level in line
            assert "modprobe tcp_" in line
