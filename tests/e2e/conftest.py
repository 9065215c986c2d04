import pytest

from .estate import Estate


@pytest.fixture
def estate(tmp_path):
    with Estate(tmp_path) as estate:
        yield estate
        for site in estate.sites:
            print(f"--- log of {site.file.name}\n{site.log}")  # Shown if the test has failed.
            site.check_log()
