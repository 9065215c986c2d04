import pytest

from sendonce.cache import breaker, guarded_store, tier
from tests.servers import Redis


@pytest.fixture(autouse=True)
def quick_recovery(monkeypatch):
    monkeypatch.setattr(guarded_store, "CHECK_SECONDS", 0.05)
    monkeypatch.setattr(breaker, "REST_SECONDS", 0.3)


@pytest.fixture(autouse=True)
def any_memory_size(monkeypatch):
    """With next to no memory, a test sees what the store itself holds."""
    monkeypatch.setattr(tier, "WORKING_SIZE", 0)


@pytest.fixture
def server():
    with Redis() as server:
        yield server


@pytest.fixture(params=["disk", "redis"])
def where(request, tmp_path):
    """A folder, or a server."""
    return tmp_path / "cache" if request.param == "disk" else request.getfixturevalue("server")


@pytest.fixture
def url(where):
    return getattr(where, "url", None) or f"file://{where}"
