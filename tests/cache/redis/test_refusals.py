"""What the operator is told when Redis refuses: its own words, and what would mend it."""

import socket

import pytest

from sendonce.cache.redis.connection import ReplyError
from sendonce.cache.redis.refusals import refusal
from tests.cache.support import running, store_stats
from tests.rig import Server
from tests.servers import HOST, Cluster, Redis, sentinel_of


async def assert_told(url, *phrases):
    async with running(url) as cache:
        problem = store_stats(cache).problem
    assert all(phrase in problem for phrase in phrases), problem
    assert "secret" not in problem


@pytest.mark.parametrize(
    ("setup", "url", "phrases"),
    [
        ("CONFIG SET maxclients 1", "redis://{}", ["max number of clients", "maxclients"]),
        ("CONFIG SET requirepass secret", "redis://{}", ["NOAUTH", "SENDONCE_CACHE_PASSWORD"]),
        ("CONFIG SET requirepass x", "redis://:secret@{}", ["WRONGPASS", "--cache-password-file"]),
        ("PING", "redis://:secret@{}", ["without any password", "wants no login"]),
        ("PING", "redis://{}/99", ["DB index is out of range", "lower database"]),
        ("PING", "redis+cluster://{}", ["cluster support disabled", "take +cluster out"]),
        ("PING", "redis+sentinel://{}/blocks", ["unknown command", "no sentinel"]),
        ("ACL SETUSER u on >secret +@all", "redis://u:secret@{}", ["NOPERM", "~sendonce:*"]),
        ("CONFIG SET min-replicas-to-write 1", "redis://{}", ["NOREPLICAS", "min-replicas-to"]),
        ("CONFIG SET maxmemory 1", "redis://{}", ["OOM", "maxmemory"]),
    ],
)
async def test_one_server(server, setup, url, phrases):
    server.command(*setup.split())
    await assert_told(url.format(server.address), *phrases)


async def test_protected_mode(server):
    def reply_to_another_address():
        with socket.create_connection((HOST, server.port), 5, ("127.0.0.2", 0)) as sock:
            sock.sendall(b"PING\r\n")
            return sock.recv(4096)

    if (reply := reply_to_another_address()) == b"+PONG\r\n":
        pytest.skip("this server takes every loopback address for its own")

    def refuse(client):
        client.recv(4096)
        client.sendall(reply)

    with Server(refuse) as relay:
        await assert_told(f"redis://{relay.address}", "protected mode", "requirepass")


async def test_plain_tcp_to_a_tls_port():
    with Redis(tls=True) as server:
        await assert_told(f"redis://{HOST}:{server.url_port}", "use rediss://")


async def test_tls_to_a_plain_port(server):
    await assert_told(f"rediss://{server.address}", "use redis:// for rediss://")


async def test_a_server_that_is_loading(server):
    server.client.mset({f"key {at}": bytes(range(256)) * 8 for at in range(2000)})
    server.client.save()
    server.restart_slowly()
    await assert_told(server.url, "LOADING")


async def test_sentinels(server):
    with sentinel_of(server, password="secret") as sentinel:
        url = f"redis+sentinel://{sentinel.address}"
        await assert_told(f"{url}/blocks", "NOAUTH", "sentinel_password")
        await assert_told(f"{url}/blocks?sentinel_password=x", "WRONGPASS", "sentinel_password")
        await assert_told(f"{url}/bloks?sentinel_password=secret", "no primary named 'bloks'")
        await assert_told(f"redis://:secret@{sentinel.address}", "needs redis+sentinel://")


async def test_a_cluster():
    with Cluster(2) as cluster:
        node = cluster.nodes[0]
        await assert_told(f"redis://{node.address}", "needs redis+cluster://")
        has_databases = node.client.config_get("cluster-databases")  # As Valkey's have, from 9.
        remedy = "choose a lower database" if has_databases else "needs redis+cluster://"
        await assert_told(f"redis://{node.address}/1", remedy)
        node.command("ACL", "SETUSER", "u", "on", ">secret", "~*", "+@all", "-cluster")
        await assert_told(f"redis+cluster://u:secret@{node.address}", "NOPERM", "+cluster|slots")


@pytest.mark.parametrize(
    ("reply", "shown"),
    [
        ("ERR unknown command 'AUTH', with args beginning with: 'pass", "command 'AUTH'"),
        ("ERR what is password?", "ERR what is ***?"),
        ("WRONGPASS invalid username-password pair", "username-password pair"),
        ("ERR one\nline\x1b[2J" + "!" * 5000, "ERR one line [2J!"),
    ],
)
def test_a_reply_is_one_short_line_that_gives_no_password_away(reply, shown):
    text = str(refusal(ReplyError(reply), secret="password"))
    assert shown in text
    assert "'pass" not in text
    assert text.isprintable()
    assert len(text) < 400
