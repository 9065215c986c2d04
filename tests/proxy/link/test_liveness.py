import struct

import pytest

from sendonce.proxy.link.channel import CLOSED
from sendonce.proxy.link.liveness import Liveness

ESTABLISHED, CLOSE_WAIT = 1, 8
SILENT = "nothing arrived for 10 s"


class Kernel:
    """Answers TCP_INFO."""

    def __init__(self, state, *milliseconds):
        self._answers = (struct.pack("B51xI8x", state, it) for it in milliseconds)

    def getsockopt(self, *_):
        return next(self._answers)


@pytest.mark.parametrize(
    ("kernel", "deaths"),
    [
        pytest.param(Kernel(ESTABLISHED, 5000, 11_000), [None, SILENT], id="silent"),
        pytest.param(Kernel(ESTABLISHED, 80, 0), [None, None], id="a record crawls in"),
        pytest.param(Kernel(ESTABLISHED, 0, 0), [None, SILENT], id="no times"),
        pytest.param(Kernel(0, 0, 0), [None, SILENT], id="no times or state"),
        pytest.param(Kernel(CLOSE_WAIT, 0, 0), [CLOSED, CLOSED], id="closed"),
    ],
)
def test_a_link_from_which_nothing_is_read(kernel, deaths):
    liveness = Liveness(kernel)
    assert [liveness.cause_of_death(quiet, 10) for quiet in (5, 11)] == deaths
