"""The status page, in Chromium."""

import pytest

from sendonce.cache.stats import TierStats
from sendonce.protocol.counts import ByteCounts
from sendonce.proxy.settings.model import MIB
from tests.monitoring.browser import chromium
from tests.proxy.admin_site import CountedSite, serving
from tests.rig import Pair, noise, run

MARKUP = """<img src=x onerror="document.title='x'"><b>&amp;</b>[red]"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_a_real_pair_shows_live_savings_and_a_name_full_of_markup_stays_text(browser):
    with Pair(both=["--name", MARKUP, "--congestion-control", "reno"]) as pair:
        browser.visit(pair.far.admin)
        assert browser.texts("#crossed") == ["Nothing has crossed yet"]
        assert browser.texts("h1, #peers td:first-child") == [MARKUP, MARKUP]
        algorithm = pair.far.status()["peers"][0]["congestion_control"]
        assert not algorithm or browser.texts("#peers td[data-heading=TCP]") == [algorithm]
        assert browser.texts("img, h1 *, #peers td:first-child *") == []

        for _ in range(4):
            pair.upload(noise(2 * MIB))
        browser.wait(lambda: browser.texts("#crossed")[0].startswith("8.0 MiB crossed as 2."))
        assert float(browser.texts("#ratio")[0][:-1]) == pytest.approx(4, abs=0.3)

        def repeats_tower_over_the_link():
            # The chart samples each second, and may have split the first uploads between two.
            pair.upload(noise(2 * MIB) * 8)
            return curve_height(browser, "plain") > 2 * curve_height(browser, "link") > 0

        browser.wait(repeats_tower_over_the_link)

        # Script errors, and anything that the policy blocked, would be logged here.
        assert browser.get_log("browser") == []
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert all(each["name"].startswith(browser.current_url) for each in loaded)
        browser.get("about:blank")
        assert MARKUP in run("status", pair.far.admin, env={"COLUMNS": 200}).stdout


def curve_height(browser, series):
    script = "return document.querySelector(arguments[0])?.getBBox().height ?? 0"
    return browser.execute_script(script, f".curve.{series}")


def test_it_follows_trouble_and_says_when_the_site_is_gone(browser):
    site = CountedSite()
    with serving(site) as port:
        browser.visit(port)
        assert browser.texts("#state, #hints li") == ["Ready"]
        site.ready = False
        site.tiers.append(TierStats("redis", healthy=False, problem=MARKUP))
        browser.wait(lambda: browser.texts("#hints li"))
        assert f"Redis is down or failing ({MARKUP})" in browser.texts("#hints li")[0]
        assert browser.texts("#state") == ["No link"]
        site.stats.note_link_failure("hq", MARKUP)
        browser.wait(lambda: browser.texts("#hints li")[0] == f"Just now, {MARKUP}")
    browser.wait(lambda: browser.texts("#state") == ["Not answering"])


@pytest.mark.parametrize(("width", "scheme"), [(320, "dark"), (850, "light")])
def test_it_fits_the_screen_and_follows_the_colour_scheme(browser, width, scheme):
    site = CountedSite()
    site.carry(ByteCounts(1000 * MIB, reference=900 * MIB), peer="w" * 100)
    with serving(site) as port:
        browser.visit(port, width=width, scheme=scheme)
        assert browser.execute_script("return document.documentElement.scrollWidth") == width
        colour = browser.execute_script("return getComputedStyle(document.body).backgroundColor")
        red = int(colour.removeprefix("rgb(").split(",")[0])
        assert (red < 128) == (scheme == "dark")
