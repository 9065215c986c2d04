import pytest

from .simulation import PATHS, simulate


@pytest.mark.timeout(600)
def test_streams_survive_every_fault():
    reached = simulate([*range(61), 83, 92, 272, 736, 1020])
    assert [path for path in PATHS if not reached[path]] == []


def test_a_seed_gives_the_same_run_every_time():
    assert simulate([3]) == simulate([3])
