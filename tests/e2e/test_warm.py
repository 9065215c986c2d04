"""`warm` at both sites makes the first transfer of a newer version a delta."""

import json

import pytest

from tests.rig import Pair, noise, run, wait_until
from tests.servers import Redis

from .caches import edited, errors, repairs, upload_with_fault
from .conversations import MIB

SIZE = 4 * MIB
OLD = noise(SIZE)


@pytest.fixture
def urls(tmp_path):
    """The far site has Redis and the near one a disk, so each test covers both."""
    with Redis() as server:
        yield server.url, f"file://{tmp_path}/cache"


def succeed(*arguments):
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def show(url):
    return json.loads(succeed("cache", "show", "--json", "--cache", url))


def sites_on(urls):
    return Pair(None, *(["--cache", url] for url in urls))


def test_sites_that_have_never_met_begin_with_a_delta(urls, tmp_path):
    (folder := tmp_path / "old").mkdir()
    files = [OLD[at : at + MIB] for at in range(0, SIZE, MIB)]
    for number, content in enumerate(files):
        (folder / f"{number}.bin").write_bytes(content)
    for url, other in (urls, urls[::-1]):
        succeed("warm", folder, "--cache", url, "--peer", show(other)["uuid"])
    with sites_on(urls) as pair:
        assert pair.cost(edited(files[0], 20)) < MIB / 50
        # As in an archive, the rest come in another order and with headers between them.
        archive = b"".join(b"a header" + edited(content, 20) for content in files[:0:-1])
        assert pair.cost(archive, download=True) < len(archive) / 50
        assert not any(map(repairs, pair.sites))


def test_sites_are_warmed_while_they_carry_a_stream(urls, tmp_path):
    (file := tmp_path / "old.bin").write_bytes(OLD)

    def warm_both():
        for url in urls:
            wait_until(lambda url=url: any(peer["name"] for peer in show(url)["peers"]))
            assert "for 1 peer" in succeed("warm", file, "--cache", url)

    with sites_on(urls) as pair:
        upload_with_fault(pair, noise(SIZE, "other"), warm_both)
        assert pair.cost(edited(OLD)) < SIZE / 50
        assert not any(map(repairs, pair.sites))
        assert not any(map(errors, pair.sites))


def test_warming_only_the_sender_costs_no_more_than_not_warming(urls, tmp_path):
    (file := tmp_path / "old.bin").write_bytes(OLD)
    far, near = urls
    succeed("warm", file, "--cache", near, "--peer", show(far)["uuid"])
    with sites_on(urls) as pair:
        assert SIZE < pair.cost(edited(OLD)) < SIZE * 1.1
        assert repairs(pair.far)
        assert pair.cost(edited(OLD)) < SIZE / 100
