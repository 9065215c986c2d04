"""Real clients get the right result through a pair, and a repeat costs next to nothing."""

import os
import socket
import struct
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from tests.rig import (
    HOST,
    Pair,
    Process,
    Server,
    free_port,
    noise,
    read_exactly,
    read_to_end,
    spawn,
)
from tests.tools import require

from .conversations import MIB
from .programs import assert_sent_once, curl, link_cost, run_tool, wait_for_port, website

PAGES = {f"/{way}": noise(MIB, seed=way) for way in ("forward", "socks", "http", "connect")}


@pytest.fixture(scope="module")
def ports():
    names = ("socks", "proxy", "closed", "rsync", "to_rsync", "git", "to_git")
    return SimpleNamespace(**{name: free_port() for name in names})


@pytest.fixture(scope="module")
def pair(ports):
    serve = [f"--allow={HOST}:{port}" for port in (ports.closed, ports.rsync, ports.git)]
    connect = [f"--socks={ports.socks}", f"--http-proxy={ports.proxy}"]
    connect += [f"--forward={ports.to_rsync}={HOST}:{ports.rsync}"]
    connect += [f"--forward={ports.to_git}={HOST}:{ports.git}"]
    with Pair(website(PAGES), serve, connect) as pair:
        yield pair


def test_a_site_says_where_its_proxies_listen(pair, ports):
    pair.near.wait_for_log(f"the SOCKS5 proxy listens on {HOST}:{ports.socks}")
    pair.near.wait_for_log(f"the HTTP proxy listens on {HOST}:{ports.proxy}")


@pytest.mark.parametrize("way", ["forward", "socks", "http", "connect"])
def test_curl(pair, ports, way):
    address = f"{HOST}:{pair.port}" if way == "forward" else pair.origin.address
    proxy = {"http_proxy": f"http://{HOST}:{ports.proxy}"}
    env = {"forward": {}, "socks": {"ALL_PROXY": f"socks5h://{HOST}:{ports.socks}"}}.get(way, proxy)
    flags = ["--proxytunnel"] if way == "connect" else []

    def fetch():
        intact = curl(*flags, f"http://{address}/{way}", env=env).stdout == PAGES[f"/{way}"]
        assert intact

    assert_sent_once(pair.near, MIB, fetch)


def test_the_proxies_report_failures_in_their_own_codes(pair, ports):
    socks, proxy = f"socks5h://{HOST}:{ports.socks}", f"http://{HOST}:{ports.proxy}"
    with Server(website(PAGES)) as forbidden:
        for port, code, status in [(forbidden.port, 2, b"403"), (ports.closed, 5, b"502")]:
            url = f"http://{HOST}:{port}/http"
            assert f"({code})" in curl("-x", socks, url, check=False).stderr.decode()[10:]
            assert curl("-x", proxy, "-w", "%{http_code}", url).stdout.endswith(status)
            tunnel = curl("-x", proxy, "--proxytunnel", "-w", "%{http_connect}", url, check=False)
            assert tunnel.stdout.endswith(status)
        assert forbidden.accepted == 0


def test_an_rsync_daemon(pair, ports, tmp_path):
    (shared := tmp_path / "shared").mkdir()
    owner = f"uid = {os.getuid()}\ngid = {os.getgid()}\n" if os.getuid() == 0 else ""
    (config := tmp_path / "rsyncd.conf").write_text(
        f"use chroot = no\nreverse lookup = no\nlog file = {tmp_path}/log\n{owner}"
        f"[files]\npath = {shared}\n"
    )
    daemon = ["--daemon", "--no-detach", f"--config={config}", f"--address={HOST}"]
    old = noise(4 * MIB, seed="rsync")

    def sync(data):
        (shared / "image").write_bytes(data)
        source = f"rsync://{HOST}:{ports.to_rsync}/files/image"
        run_tool("rsync", "--whole-file", "--ignore-times", source, tmp_path / "copy")
        intact = (tmp_path / "copy").read_bytes() == data
        assert intact

    with Process([require("rsync"), *daemon, f"--port={ports.rsync}"]):
        wait_for_port(ports.rsync)
        assert_sent_once(pair.near, len(old), lambda: sync(old))
        edited = old[:MIB] + b"an insertion" + old[MIB:]
        assert link_cost(pair.near, lambda: sync(edited)) < len(old) / 10


def test_git_clone(pair, ports, tmp_path):
    alone = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": 1}
    source, data = tmp_path / "project", noise(2 * MIB, seed="git")
    run_tool("git", "init", source, env=alone)
    (source / "data").write_bytes(data)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for words in (["add", "."], [*author, "commit", "-m", "Add data"], ["gc"]):
        run_tool("git", "-C", source, *words, env=alone)
    clones = [tmp_path / "first", tmp_path / "second"]

    def clone():
        url = f"git://{HOST}:{ports.to_git}/project"
        run_tool("git", "clone", url, folder := clones.pop(), env=alone)
        intact = (folder / "data").read_bytes() == data
        assert intact

    daemon = ["daemon", "--export-all", f"--base-path={tmp_path}", f"--listen={HOST}"]
    with Process([require("git"), *daemon, f"--port={ports.git}"], alone):
        wait_for_port(ports.git)
        assert_sent_once(pair.near, len(data), clone)


def tell_origin(sock):
    """Answers with the client's address, as a PROXY protocol v2 header gives it."""
    signature, family, size = struct.unpack("!13sBH", read_exactly(sock, 16))
    body, width = bytes(read_exactly(sock, size)), {0x11: 4, 0x21: 16}[family]
    if signature == b"\r\n\r\n\0\r\nQUIT\n\x21":
        port = int.from_bytes(body[2 * width :][:2])
        sock.sendall(f"{ip_address(body[:width])} {port} ".encode() + read_to_end(sock))


def assert_origin_is_told(host, port):
    with socket.create_connection((host, port), 60) as client:
        client.sendall(b"hello")
        client.shutdown(socket.SHUT_WR)
        assert read_to_end(client).decode() == f"{host} {client.getsockname()[1]} hello"


def test_the_target_learns_the_address_of_the_client(estate):
    key, port, origin = estate.key(), free_port(), estate.origin(tell_origin)
    estate.serve(key=key, allow=origin.address)
    estate.connect(key=key, forward=f"{port}={origin.address},proxy-protocol").wait_ready()
    assert_origin_is_told(HOST, port)


def serve_pages(listener, clients):
    for _ in range(clients):
        with listener.accept()[0] as sock:
            website(PAGES)(sock)


def test_ipv6_on_every_hop(estate):
    try:
        listener = socket.create_server(("::1", 0), family=socket.AF_INET6)
    except OSError:
        pytest.skip("this host has no IPv6")
    estate.enter_context(listener)
    spawn(serve_pages, listener, 4)
    key, origin = estate.key(), estate.origin(tell_origin)
    forward, socks, proxy, told = (f"[::1]:{free_port()}" for _ in range(4))
    link, address = f"[::1]:{estate.listen}", f"[::1]:{listener.getsockname()[1]}"
    forwards = [f"{forward}={address}", f"{told}={origin.address},proxy-protocol"]
    estate.serve(key=key, listen=link, link_from="::1", allow=[address, origin.address])
    near = estate.connect(key=key, dial=link, forward=forwards, socks=socks, http_proxy=proxy)
    near.wait_ready()

    def fetch(*arguments):
        intact = curl("--globoff", *arguments).stdout == PAGES["/http"]
        assert intact

    assert_sent_once(near, MIB, lambda: fetch(f"http://{forward}/http"))
    for via in (f"socks5h://{socks}", f"http://{proxy}"):
        cost = link_cost(near, lambda via=via: fetch("-x", via, f"http://{address}/http"))
        assert cost < MIB / 20
    assert_origin_is_told("::1", int(told.rpartition(":")[2]))
