"""A real Prometheus, with our rules, scrapes a real pair."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from tests.proxy.admin_site import request
from tests.rig import HOST, Pair, Process, free_port, noise, wait_until
from tests.tools import require

FILES = Path(__file__).parents[2] / "helm/files"
DASHBOARD = json.loads((FILES / "dashboard.json").read_text())
VARIABLES = {
    "namespace": ".*",
    "job": "near",
    "peer": ".*",
    "__range": "1h",
    "__rate_interval": "5m",
}


class Prometheus(Process):
    def __init__(self, folder, **sites):
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(FILES / "rules.yaml")],
            "scrape_configs": [
                {"job_name": job, "static_configs": [{"targets": [f"{HOST}:{site.admin}"]}]}
                for job, site in sites.items()
            ],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.port = free_port()
        super().__init__(
            [
                require("prometheus"),
                f"--config.file={folder}/prometheus.yml",
                f"--storage.tsdb.path={folder}/data",
                f"--web.listen-address={HOST}:{self.port}",
            ]
        )

    def api(self, path, **parameters):
        answer, body = request(self.port, f"/api/v1/{path}?{urlencode(parameters)}")
        assert answer.status == 200, (parameters, body)
        return json.loads(body)["data"]

    def query(self, expression):
        return [float(each["value"][1]) for each in self.api("query", query=expression)["result"]]

    def rules(self):
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]


def expand(expression):
    return re.sub(r"\$(\w+)", lambda found: VARIABLES[found[1]], expression)


def check_dashboard(prometheus, ratio):
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            values = prometheus.query(expand(target["expr"]))
            assert values and all(map(math.isfinite, values)), panel["title"]
            if panel["title"].startswith("Dedup ratio"):
                assert values == [ratio]
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector = re.fullmatch(r"label_values\((.*), \w+\)", variable["query"])[1]
            assert prometheus.query(expand(selector)), variable["name"]


def check_rules(prometheus):
    for rule in prometheus.rules():
        assert rule["health"] == "ok", rule
        assert rule.get("state", "inactive") == "inactive", rule
        # A misspelt name would evaluate too, and never fire.
        for name in re.findall(r"[\w:]*sendonce_[\w:]+", rule["query"]):
            assert prometheus.query(name), f"{rule['name']} reads {name}"


def eventually(check, *arguments):
    """On a busy machine a scrape can time out, and its series are then gone until the next."""

    def passes():
        with suppress(AssertionError):
            check(*arguments)
            return True
        return False

    try:
        wait_until(passes)
    except AssertionError:
        check(*arguments)  # Once more, to fail with the reason.


def test_every_rate_spans_several_scrapes_at_the_default_interval():
    """Grafana takes a query's least interval for the scrapes', and 15 s if there is none."""
    targets = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    assert {it.get("interval") for it in targets if "$__rate_interval" in it["expr"]} == {"1m"}
    assert not re.search(r"\[([0-9]+s|[123]m)\]", (FILES / "rules.yaml").read_text())


def test_the_rules_and_the_dashboard_show_what_was_transferred(tmp_path):
    data, repeats = noise(4 << 20), 5
    with (
        Pair(connect=["--cache", f"file://{tmp_path}/cache?size=64MiB"]) as pair,
        Prometheus(tmp_path, near=pair.near, far=pair.far) as prometheus,
    ):
        wait_until(lambda: request(prometheus.port, "/-/ready")[0].status == 200)
        wait_until(lambda: prometheus.query("sum(sendonce_links_up)") == [2], what="a scrape")

        link_bytes = sum(pair.cost(data) for _ in range(repeats))
        assert link_bytes < 2 * len(data)
        ratio = pytest.approx(repeats * len(data) / link_bytes, rel=0.02)
        rates = [f"job:sendonce_dedup_ratio:rate{window}" for window in ("5m", "1h", "1d")]
        for name in (*rates, "sendonce_dedup_ratio"):
            wait_until(lambda name=name: prometheus.query(name) == [ratio, ratio], what=name)

        eventually(check_dashboard, prometheus, ratio)
        eventually(check_rules, prometheus)
