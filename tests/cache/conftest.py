import pytest

from sendonce.cache import backing, breaker
from tests.servers import Redis


@pytest.fixture(autouse=True)
def quick_recovery(monkeypatch):
    monkeypatch.setattr(backing, "CHECK_SECONDS", 0.05)
    monkeypatch.setattr(backing, "START_SECONDS", 10)
    monkeypatch.setattr(breaker, "REST_SECONDS", 0.3)


@pytest.fixture
def server():
    with Redis() as server:
        yield server
