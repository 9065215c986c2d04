"""`sendonce warm` and `sendonce cache`, as processes."""

import asyncio
import json
import random

import pytest

from sendonce.protocol.codec.block import Want
from sendonce.protocol.codec.chunker import block_from, split
from tests.cache.support import (
    MIB,
    PEER,
    count_found,
    count_stored,
    guest,
    make_blocks,
    put,
    running,
    similar,
    size_of,
    successor,
)
from tests.rig.site import run
from tests.servers import Redis


@pytest.fixture
def files(tmp_path):
    """A folder, and the blocks that its large file makes as a stream."""
    data = random.Random(1).randbytes(3 * MIB)
    (tmp_path / "data/deep").mkdir(parents=True)
    (tmp_path / "data/deep/large").write_bytes(data)
    (tmp_path / "data/empty").touch()
    (tmp_path / "data/broken").symlink_to("nowhere")
    blocks, used = split(data)
    return tmp_path / "data", [*blocks, block_from(data[used:])]


@pytest.mark.parametrize("kind", ["disk", "redis"])
async def test_warm_beside_a_running_site_then_show_and_forget(kind, server, tmp_path, files):
    folder, blocks = files
    url = server.url if kind == "redis" else f"file://{tmp_path}/cache"
    async with running(url) as cache:
        await put(cache, make_blocks(1))
    async with running(url) as cache:
        done = await asyncio.to_thread(run, "warm", str(folder), "--cache", url)
        assert "2 file(s), 3.0 MiB, for 1 peer(s)" in done.stdout, done.stderr
        namespace = cache.namespace(PEER, "", "branch")
        await namespace.fetch(Want([], [blocks[0].name], blocks[9].anchors))
        assert successor(namespace, blocks[0].name) == blocks[1].name
        assert similar(namespace, blocks[9].anchors) == [blocks[9].name]
        assert await count_found(namespace, blocks) == len(blocks)

    env = {"SENDONCE_CACHE": url}
    shown = json.loads(run("cache", "show", "--json", env=env).stdout)
    assert shown["uuid"] == str(cache.uuid)
    assert [(p["name"], p["blocks"]) for p in shown["peers"]] == [("branch", len(blocks) + 1)]
    assert str(PEER) in run("cache", "show", env=env).stdout
    assert run("cache", "forget", "branch", env=env).returncode == 0
    assert run("cache", "forget", "branch", env=env).returncode == 2
    assert await count_stored(url, blocks) == 0


async def test_warm_for_a_new_peer_with_settings_from_a_file(tmp_path, files):
    folder, blocks = files
    with Redis(password="secret") as server:
        (tmp_path / "password").write_text("secret\n")
        config = tmp_path / "site.toml"
        config.write_text(f'cache = "{server.url}"\ncache-password-file = "password"\n')
        done = run("warm", str(folder), "--config", str(config))
        assert (done.returncode, "met no peer" in done.stderr) == (2, True)
        assert (
            run("warm", str(folder), "--config", str(config), "--peer", str(PEER)).returncode == 0
        )
        assert await count_stored(server.url, blocks, password="secret") == len(blocks)


async def test_warm_keeps_to_the_size_that_the_site_set(tmp_path, files):
    async with running(f"file://{tmp_path}/cache?size=4MiB") as cache:
        await put(cache, make_blocks(60))
    assert run("warm", str(files[0]), "--cache", f"file://{tmp_path}/cache").returncode == 0
    assert size_of(tmp_path / "cache") < 4 * MIB


def test_warm_leaves_out_a_disk_cache_inside_the_folder(files):
    done = run("warm", str(files[0]), "--cache", f"file://{files[0]}/cache", "--peer", str(PEER))
    assert "2 file(s), 3.0 MiB" in done.stdout, done.stderr


def test_check_reads_the_tls_files_of_a_cache_url(tmp_path):
    run("keygen", key := str(tmp_path / "site.pem"))
    check = ("serve", "--key", key, "--check", "--cache")
    assert run(*check, f"rediss://localhost?ssl_ca_certs={key}").returncode == 0
    done = run(*check, f"rediss://localhost?ssl_ca_certs={tmp_path}/absent.crt")
    assert (done.returncode, "absent.crt" in done.stderr) == (2, True)


@pytest.mark.parametrize("kind", ["disk", "redis"])
def test_at_a_mistyped_url_forget_makes_nothing_and_show_says_what_it_made(kind, server, tmp_path):
    env = {"SENDONCE_CACHE": server.url if kind == "redis" else f"file://{tmp_path}/cahce"}
    done = run("cache", "forget", "branch", env=env)
    assert (done.returncode, "there is no cache at" in done.stderr) == (2, True)
    assert (list(tmp_path.iterdir()), server.client.dbsize()) == ([], 0)

    first, second = (run("cache", "show", "--json", env=env) for _ in range(2))
    assert "a new one was made" in first.stderr
    assert second.stderr == ""
    assert json.loads(first.stdout)["uuid"] == json.loads(second.stdout)["uuid"]


def test_failures_are_one_line(server):
    server.kill()
    down = run("cache", "show", "--cache", f"redis://:secret@{server.address}")
    unnamed = run("cache", "show")
    assert (down.returncode, unnamed.returncode) == (1, 2)
    assert down.stderr.count("\n") == unnamed.stderr.count("\n") == 1
    assert "secret" not in down.stderr


async def test_warm_refuses_a_uuid_or_name_that_two_credentials_claim(url, files):
    async with running(url) as cache:
        for identity in ("lyon", "oslo"):
            cache.namespace(PEER, identity, "lyon" if identity == "oslo" else "branch")
    warm = ("warm", str(files[0]), "--cache", url, "--peer")
    refused = run(*warm, str(PEER))
    assert (refused.returncode, f"{PEER}@lyon or {PEER}@oslo" in refused.stderr) == (2, True)
    assert run(*warm, "lyon").returncode == 0  # The identity counts, and not oslo's claim.
    async with guest(url) as store:
        assert list(await store.holdings()) == [f"{PEER}@lyon"]
