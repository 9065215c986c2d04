from contextlib import ExitStack

import pytest

from tests.rig.ssh import Hosts
from tests.tools import require


@pytest.fixture
def make_hosts():
    require("sshd")
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Hosts(**options))


@pytest.fixture
def hosts(make_hosts):
    return make_hosts()
