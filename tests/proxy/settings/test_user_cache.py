"""Where the default cache of `sendonce ssh` lies, and how large it is."""

import os
import shutil
import socket
from types import SimpleNamespace

import pytest

from sendonce.cache.url import parse_url
from sendonce.proxy.settings import user_cache

MIB = 1 << 20


@pytest.fixture
def home(tmp_path, monkeypatch):
    (folder := tmp_path / "a home?").mkdir()
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative, and so to be ignored")
    return folder


@pytest.mark.parametrize(("free", "size"), [(1 << 20, 2048), (3000, 512), (0, 4)])
def test_it_leaves_most_of_a_small_disk_free(home, monkeypatch, free, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free * MIB))
    assert parse_url(user_cache.user_cache_url()).size == size * MIB


@pytest.mark.parametrize(("kind", "suffix"), [("ext4", ""), ("nfs4", f"-{socket.gethostname()}")])
def test_hosts_that_share_a_home_have_a_folder_each(home, monkeypatch, kind, suffix):
    device = home.stat().st_dev
    line = f"36 25 {os.major(device)}:{os.minor(device)} / /home rw shared:1 - {kind} source rw\n"
    (home / "mounts").write_text(line)
    monkeypatch.setattr(user_cache, "MOUNTS", home / "mounts")
    assert parse_url(user_cache.user_cache_url()).path == home / f".cache/sendonce{suffix}"
