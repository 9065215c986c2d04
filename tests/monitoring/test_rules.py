"""The alerts, against made-up series."""

import subprocess
from pathlib import Path

import yaml

from tests.tools import require

RULES = Path(__file__).parents[2] / "helm/files/rules.yaml"
CASES = Path(__file__).with_name("rules_test.yaml")


def test_promtool_agrees_with_every_case():
    command = [require("promtool"), "test", "rules", CASES]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_cases_fire_and_then_clear_every_alert():
    groups = yaml.safe_load(RULES.read_text())["groups"]
    alerts = {rule["alert"] for group in groups for rule in group["rules"] if "alert" in rule}
    cases = [case.get("alert_rule_test") for case in yaml.safe_load(CASES.read_text())["tests"]]
    covered = {
        checks[-1]["alertname"]
        for checks in filter(None, cases)
        if "exp_alerts" in checks[-2] and "exp_alerts" not in checks[-1]
    }
    assert covered == alerts
