"""What /metrics exports, and that the reference and the runbook keep up with it."""

import re
import subprocess
from pathlib import Path
from uuid import uuid4

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from sendonce.proxy.stats import MAX_PEER_NAMES, OTHER
from tests.proxy.admin_site import CountedSite, request, serving
from tests.tools import require

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/monitoring.md").read_text()


def scrape(site):
    with serving(site) as port:
        return request(port, "/metrics")[1]


def families(text):
    return [each for each in text_string_to_metric_families(text) if "sendonce" in each.name]


@pytest.fixture
def first_link():
    """A scrape of a site that has met a peer with an awkward name, and carried nothing."""
    site = CountedSite()
    site.stats.peer('a "b" \\ \n é').links_up = 1
    return scrape(site)


def test_promtool_has_no_complaint(first_link):
    command = [require("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=first_link, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr


def test_every_metric_has_a_sample_from_the_first_link(first_link):
    assert [family.name for family in families(first_link) if not family.samples] == []
    assert re.search(r'^sendonce_plain_bytes_total{.*forward="files".*} 0', first_link, re.M)


def test_the_reference_lists_every_metric_with_its_labels(first_link):
    exported = {
        family.name + "_total" * (family.type == "counter"): set(family.samples[0].labels)
        for family in families(first_link)
    }
    rows = re.findall(r"^\| `(sendonce_\w+)` \|(.*?)\|", MANUAL, re.M)
    assert {name: set(re.findall(r"\w+", labels)) for name, labels in rows} == exported


def test_every_rule_is_documented_and_every_alert_has_a_runbook_entry():
    groups = yaml.safe_load((ROOT / "helm/files/rules.yaml").read_text())["groups"]
    rules = [rule for group in groups for rule in group["rules"]]
    alerts = {rule["alert"]: rule["annotations"] for rule in rules if "alert" in rule}
    assert set(re.findall(r"^### (Sendonce\w+)$", MANUAL, re.M)) == set(alerts)
    assert all(notes["runbook"].endswith(f"#{name.lower()}") for name, notes in alerts.items())
    assert all(f"`{rule['record']}`" in MANUAL for rule in rules if "record" in rule)


def test_endless_peer_names_share_one_label_value():
    site = CountedSite()
    for _ in range(2 * MAX_PEER_NAMES):
        site.stats.peer(str(uuid4())).link_sent += 1
    [link] = [each for each in families(scrape(site)) if each.name == "sendonce_link_bytes"]
    names = {sample.labels["peer"] for sample in link.samples}
    assert len(names) == MAX_PEER_NAMES + 1 and OTHER in names
    assert sum(sample.value for sample in link.samples) == 2 * MAX_PEER_NAMES
