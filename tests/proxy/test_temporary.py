"""Running with a read-only root, on a Python that cannot make a file in memory."""

import tempfile

import pytest

from sendonce.proxy import temporary
from sendonce.proxy.demo.sites import running_sites
from sendonce.proxy.errors import SettingsError, StartError
from sendonce.proxy.transport.tls import server_context
from sendonce.proxy.trust.issuer import Issuer
from sendonce.proxy.trust.pem import load_identity
from tests.rig import run, write_key


@pytest.fixture
def shared_memory(tmp_path, monkeypatch):
    """The only folder left for temporary files. It does not exist until a test makes it."""
    monkeypatch.delattr("os.memfd_create", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(tempfile, "_candidate_tempdir_list", lambda: [tmp_path / "absent"])
    monkeypatch.setattr(temporary, "SHARED_MEMORY", str(tmp_path / "shm"))
    return tmp_path / "shm"


def test_a_key_loads_through_shared_memory_and_leaves_nothing_there(tmp_path, shared_memory):
    shared_memory.mkdir()
    write_key(key := tmp_path / "site.pem")
    assert load_identity(server_context(), key, key)
    assert list(shared_memory.iterdir()) == []


def test_the_demo_starts_in_shared_memory(shared_memory):
    shared_memory.mkdir()
    with running_sites():
        assert list(shared_memory.glob("sendonce-demo-*/site.pem"))


def test_with_nowhere_to_write_each_error_says_so(tmp_path, shared_memory):
    write_key(key := tmp_path / "site.pem")
    run("authority", authority := tmp_path / "ca.pem", "files.internal")
    advice = "mount /tmp, or set TMPDIR$"
    with pytest.raises(SettingsError, match=advice):
        load_identity(server_context(), key, key)
    with pytest.raises(SettingsError, match=advice):
        Issuer(authority, authority, ["files.internal:443"])
    with pytest.raises(StartError, match=advice), running_sites():
        pass
