import logging
from contextlib import ExitStack

import pytest

from tests.proxy.direct import Direct
from tests.rig.net import Server


@pytest.fixture
def direct(caplog):
    direct = Direct()
    yield direct
    direct.stop()
    assert not [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]


@pytest.fixture
def serve():
    """Starts a server that runs the handler for each connection."""
    with ExitStack() as stack:
        yield lambda handler, **options: stack.enter_context(Server(handler, **options))


@pytest.fixture
def password_file(tmp_path):
    path = tmp_path / "password"
    path.write_bytes(b"ann:open:sesame\r\n")
    return path
