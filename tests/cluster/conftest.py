"""The chart and the image on a real cluster. docs/internals/chart.md says how to run these."""

import pytest

from tests.cluster.cluster import Cluster
from tests.cluster.origin import Origin
from tests.cluster.sites import Sites

OPTIONS = {
    "KUBE_CONTEXT": "the kubectl context of a cluster that may be used for tests",
    "TEST_IMAGE": "the image of this checkout, as REPOSITORY:TAG",
    "OLD_IMAGE": "the image of release 1.1.0, as REPOSITORY:TAG",
    "PROMETHEUS_IMAGE": "an image of Prometheus",
    "TRAEFIK_IMAGE": "an image of Traefik 3",
}


def flag_of(variable):
    return "--" + variable.lower().replace("_", "-")


def pytest_addoption(parser):
    for variable, meaning in OPTIONS.items():
        parser.addoption(flag_of(variable), help=meaning)


@pytest.fixture(scope="session")
def named(pytestconfig):
    """Looks up what the user named, such as "OLD_IMAGE". Nothing is guessed."""

    def look_up(variable):
        if value := pytestconfig.getoption(flag_of(variable)):
            return value
        return pytest.fail(f"give {variable}=..., {OPTIONS[variable]}", pytrace=False)

    return look_up


@pytest.fixture(scope="session")
def cluster(named, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with Cluster(named("KUBE_CONTEXT"), named("TEST_IMAGE"), folder) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def origin(cluster):
    return Origin(cluster)


@pytest.fixture
def sites(cluster, origin):
    """Two namespaces with a key and a client, in which nothing is installed yet."""
    with Sites(cluster, origin) as sites:
        yield sites


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The namespaces are about to go, so a failure keeps what they can tell."""
    report = yield
    sites = getattr(item, "funcargs", {}).get("sites")
    if report.failed and report.when == "call" and sites:
        for site in sites:
            report.sections.append((site.namespace.name, site.namespace.describe()))
    return report
