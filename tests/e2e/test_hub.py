"""A hub with branches: forwards run both ways, and each goes to the peer that it names."""

from types import SimpleNamespace

import pytest

from tests.rig import HOST, free_port, noise

from .conversations import MIB
from .estate import Estate, assert_reset
from .programs import assert_sent_once, curl, website

BRANCHES = ("lyon", "oslo")


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    """Each branch allows only its own server. At the hub, oslo may reach `payroll` and no more."""
    with Estate(tmp_path_factory.mktemp("hub")) as estate:
        servers = {name: estate.origin() for name in (*BRANCHES, "files", "payroll")}
        web = estate.origin(website({"/": b"at oslo"}))
        down = {name: free_port() for name in (*BRANCHES, "anyone")}
        forwards = [f"{down[name]}={servers[name].address},peer={name}" for name in BRANCHES]
        site = estate.serve(
            **estate.certified("hq"),
            allow=servers["files"].address,
            peer={"lyon": {}, "oslo": {"allow": servers["payroll"].address}},
            forward=[*forwards, f"{down['anyone']}={servers['lyon'].address}"],
            socks=(socks := free_port()),
            proxy_peer="oslo",
        )
        up = {}
        for name in BRANCHES:
            up[name] = {target: free_port() for target in ("files", "payroll")}
            estate.connect(
                **estate.certified(name),
                allow=[servers[name].address, *([web.address] if name == "oslo" else [])],
                forward=[f"{port}={servers[target].address}" for target, port in up[name].items()],
            )
        site.wait_for_log("link up", count=len(BRANCHES))
        yield SimpleNamespace(site=site, servers=servers, down=down, up=up, socks=socks, web=web)
        for each in estate.sites:
            each.check()


@pytest.mark.parametrize("branch", BRANCHES)
def test_a_reverse_forward_reaches_the_branch_that_it_names(hub, branch):
    data = noise(MIB)  # The same for both, since what one branch has saves nothing for another.
    assert_sent_once(hub.site, MIB, lambda: hub.servers[branch].upload(hub.down[branch], data))


def test_a_forward_that_names_no_branch_is_not_guessed_at(hub):
    before = hub.servers["lyon"].accepted
    assert_reset(hub.down["anyone"])
    hub.site.wait_for_log("several peers are linked")
    assert hub.servers["lyon"].accepted == before


def test_the_proxy_goes_through_the_branch_that_is_named_for_it(hub):
    for _ in range(3):
        page = curl("-x", f"socks5h://{HOST}:{hub.socks}", f"http://{hub.web.address}/")
        assert page.stdout == b"at oslo"


@pytest.mark.parametrize(
    ("branch", "allowed", "denied"), [("lyon", "files", "payroll"), ("oslo", "payroll", "files")]
)
def test_a_peers_own_allow_list_takes_the_place_of_the_sites(hub, branch, allowed, denied):
    before, data = hub.servers[denied].accepted, noise(MIB, seed=branch)
    assert_reset(hub.up[branch][denied])
    assert hub.servers[denied].accepted == before
    assert_sent_once(
        hub.site, MIB, lambda: hub.servers[allowed].upload(hub.up[branch][allowed], data)
    )
