"""What runs cost, with the programs that people put in front of ssh, and what the caches keep."""

import gzip
import json
import random
import stat
import time

import pytest

from tests.rig import HOST, free_port, noise
from tests.tools import require

MIB = 1 << 20
OLD = noise(3 * MIB)
NEW = OLD[:MIB] + b"an edit" + OLD[MIB:]
LITTLE = len(NEW) // 50


@pytest.mark.parametrize(
    "line",
    [
        "cat FILE | sendonce ssh far 'cat > FILE'",
        "sendonce ssh far 'cat > FILE' < FILE",
        "tar c FILE | sendonce ssh far tar x",
        "rsync -e 'sendonce ssh' FILE far:",
        "scp -S sendonce-ssh FILE far:",
        "scp -O -S sendonce-ssh FILE far:",
        "echo put FILE | sftp -S sendonce-ssh -b - far",
    ],
)
def test_a_new_version_is_cheap_to_upload(hosts, line):
    require("rsync")
    for name, data in (("old", OLD), ("new", NEW)):
        (hosts.near / name).write_bytes(data)
        cost = hosts.cost(line.replace("FILE", name))
        assert (hosts.far / name).read_bytes() == data
    assert cost < LITTLE


def test_what_went_up_is_cheap_to_download(hosts):
    hosts.cost("sendonce ssh far 'cat > /dev/null'", OLD)
    (hosts.far / "new").write_bytes(NEW)
    assert hosts.cost("sendonce ssh far cat new > new") < LITTLE
    assert (hosts.near / "new").read_bytes() == NEW


def test_git_pushes_and_clones_again_cheaply(hosts):
    (hosts.near / "data").write_bytes(OLD)
    hosts.env["GIT_SSH"] = "sendonce-ssh"
    hosts.cost(
        "ssh far git init -qb main --bare repo && git init -qb main && git add data && "
        "git -c user.name=u -c user.email=u@example.com commit -qm data"
        " && git push -q far:repo main"
    )
    assert hosts.cost("git clone -q far:repo copy") < 2 * LITTLE
    assert (hosts.near / "copy/data").read_bytes() == OLD


def test_unpacking_reaches_the_far_half(hosts):
    chance = random.Random(1)
    text = b"".join(b"%d,%x\n" % (n, chance.getrandbits(48)) for n in range(100_000))
    for name, data in (("old", text), ("new", b"one more row\n" + text)):
        (hosts.far / name).write_bytes(packed := gzip.compress(data, 6))
        cost = hosts.cost(f"SENDONCE_UNPACK=always sendonce ssh far cat {name} > {name}")
    assert (hosts.near / "new").read_bytes() == packed
    assert cost < len(packed) / 10


def test_warming_the_far_host_makes_the_first_upload_a_delta(hosts):
    (hosts.far / "old").write_bytes(OLD)
    assert hosts.run("sendonce ssh far true && ssh far sendonce warm old")[0] == 0
    assert hosts.cost("sendonce ssh far 'cat > new'", NEW) < LITTLE
    assert (hosts.far / "new").read_bytes() == NEW


def test_the_cache_is_private_and_the_commands_find_it(hosts):
    hosts.env["XDG_CACHE_HOME"] = str(hosts.near / "xdg")
    hosts.cost("sendonce ssh far 'cat > /dev/null'", OLD)
    for folder in (hosts.near / "xdg/sendonce", hosts.far / ".cache/sendonce"):
        assert {stat.S_IMODE(it.stat().st_mode) & 0o77 for it in [folder, *folder.rglob("*")]} == {
            0
        }
    (peer,) = json.loads(hosts.run("sendonce cache show --json")[1])["peers"]
    assert (peer["identity"], peer["bytes"]) == (f"user@127.0.0.1:{hosts.link.port}", len(OLD))
    hosts.cost(f"sendonce cache forget {peer['identity']}")
    assert json.loads(hosts.run("sendonce cache show --json")[1])["peers"] == []


def test_another_host_that_claims_the_same_uuid_gets_none_of_the_blocks(hosts, make_hosts):
    """It has a copy of the first host's UUID, and tries whether this side holds some data."""
    hosts.cost("sendonce ssh far true")
    other = make_hosts()
    other.run(f"cp -r {hosts.far}/.cache {other.far}/")
    hosts.cost("sendonce ssh far 'cat > /dev/null'", OLD)
    (other.far / "guess").write_bytes(OLD)
    before = other.link.carried
    hosts.cost(f"sendonce ssh -F {other.config} far cat guess > /dev/null")
    assert other.link.carried - before > len(OLD)
    peers = json.loads(hosts.run("sendonce cache show --json")[1])["peers"]
    assert len(peers) == 2 and peers[0]["uuid"] == peers[1]["uuid"]


def test_runs_at_once_share_new_caches(hosts):
    for n in range(4):
        (hosts.near / str(n)).write_bytes(noise(2 * MIB, n))
    line = "seq 0 3 | xargs -P4 -I% sh -c 'sendonce ssh far cmp - $HOME/% < %'"
    hosts.cost(line)
    assert hosts.cost(line) < 4 * LITTLE


def test_a_run_can_be_kept_out_of_the_caches_or_put_in_others(hosts):
    assert hosts.cost("sendonce ssh --no-cache far wc", bytes(MIB)) < LITTLE
    near, far = hosts.near / "one", hosts.far / "other"
    hosts.cost(f"SENDONCE_FAR_CACHE=file://{far} sendonce ssh --cache file://{near} far wc", OLD)
    assert any((near / "packs").iterdir()) and any((far / "packs").iterdir())
    assert not (hosts.near / ".cache").exists() and not hosts.far_has(".cache")


def test_a_cache_that_cannot_be_used_costs_only_bytes(hosts):
    (hosts.near / ".cache").write_text("not a folder")
    (hosts.far / ".cache/sendonce").mkdir(parents=True)
    (hosts.far / ".cache/sendonce/FORMAT").write_text("sendonce disk cache 99")
    assert hosts.run("sendonce ssh far cat", OLD) == (0, OLD, "")
    status, _, said = hosts.run("sendonce ssh --stats far cat", OLD)
    assert (status, said.count("without a cache")) == (0, 2)
    assert "6.0 MiB crossed as" in said.splitlines()[-1]


def test_a_redis_that_is_away_is_named_only_when_asked(hosts):
    hosts.env["SENDONCE_CACHE"] = f"redis://{HOST}:{free_port()}"
    assert hosts.run("sendonce ssh far cat", OLD) == (0, OLD, "")
    assert "the redis cache" in hosts.run("sendonce ssh --stats far true")[2]


def test_the_bandwidth_limit_binds_the_far_half(hosts):
    (hosts.far / "data").write_bytes(OLD)
    began = time.monotonic()
    hosts.cost("sendonce ssh --bwlimit=1MiB far cat data > /dev/null")
    assert time.monotonic() - began > 2.5
