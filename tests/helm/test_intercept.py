"""The authority for interception that the chart asks cert-manager for."""

import pytest

from tests.helm.chart import render

ISSUED = {"certManager": {"enabled": True, "issuerRef": {"name": "root"}}}
PROXY = {"proxy": {"http": {"enabled": True}, "open": True}, "forwards": None}
BARRED = {"uriDomains": ["invalid"], "emailAddresses": ["invalid"]}


@pytest.mark.parametrize(
    ("listed", "names", "ranges", "excluded"),
    [
        (
            ["*.Internal:443", "a.test:443", "a.test:8443"],
            [".internal", "a.test"],
            [],
            ["0.0.0.0/0", "::/0"],
        ),
        (["10.0.0.1:443", "10.1.0.0/16:*"], ["invalid"], ["10.0.0.1/32", "10.1.0.0/16"], ["::/0"]),
        (
            ["[fd00::1]:443", "[fd01::/16]:1-9"],
            ["invalid"],
            ["fd00::1/128", "fd01::/16"],
            ["0.0.0.0/0"],
        ),
    ],
)
def test_cert_manager_is_asked_to_limit_names_and_addresses(listed, names, ranges, excluded):
    release = render("connect", PROXY | {"intercept": listed, "interceptCa": ISSUED})
    assert release.one("Certificate", "intercept")["spec"]["nameConstraints"] == {
        "critical": True,
        "permitted": {"dnsDomains": names, "ipRanges": ranges, **BARRED},
        "excluded": {"ipRanges": excluded, **BARRED},
    }


def test_nothing_is_intercepted_by_default_or_with_the_values_of_1_0_0():
    for values in ({}, {"intercept": None, "interceptCa": None}):
        assert not [key for key in render("connect", values).config if "intercept" in key]
