"""Rules for the whole suite."""

import os

import pytest
from hypothesis import HealthCheck, settings

from tests.tools import IN_CI

# They need a cluster, so they run only when named, as by `make test-cluster`.
collect_ignore = ["cluster"]

# The same examples on every run. HYPOTHESIS_PROFILE=thorough looks for new ones.
_PATIENT = {"deadline": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, database=None, **_PATIENT)
settings.register_profile("thorough", max_examples=2000, derandomize=False, **_PATIENT)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def _forbid_skip(report):
    """CI has every tool, so a skip there is a test that has quietly stopped running."""
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which CI does not allow: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))
