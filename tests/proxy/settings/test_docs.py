"""docs/settings.md says what the code does."""

import re
from dataclasses import fields
from pathlib import Path

from sendonce.proxy.settings.load import load
from sendonce.proxy.settings.model import Settings
from sendonce.proxy.settings.options import OPTIONS
from sendonce.proxy.settings.tables import FORWARD_KEYS, PEER_KEYS

PAGE = (Path(__file__).parents[3] / "docs" / "settings.md").read_text()


def rows(heading):
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    found = re.findall(r"^\| `([a-z-]+)` \|(.*)\|$", section, re.MULTILINE)
    return {key: [cell.strip() for cell in cells.split("|")] for key, cells in found}


def test_every_field_of_the_model_can_be_set():
    settable = {option.field for option in OPTIONS.values()}
    assert {field.name for field in fields(Settings)} - settable == {"role"}


def test_the_reference_matches_the_options():
    reference, defaults = rows("Reference"), Settings("serve", name="")
    assert list(reference) == list(OPTIONS)
    for key, (value, default, reload, meaning) in reference.items():
        option = OPTIONS[key]
        assert value == (option.kind.metavar or "switch").replace("|", ", "), key
        assert reload == ("no" if option.restart else "yes"), key
        assert meaning.startswith(f"`{option.only}` only") == bool(option.only), key
        actual = getattr(defaults, option.field, None)
        if actual or actual is False:
            assert default.lower() == f"`{option.kind.show(actual)}`".lower(), key
        else:
            assert "`" not in default, key


def test_the_tables_keys_are_listed():
    assert tuple(rows("Forwards")) == FORWARD_KEYS
    assert tuple(rows("Peers")) == PEER_KEYS


def test_the_examples_load(tmp_path):
    (tmp_path / "site.toml").write_text(PAGE.split("```toml\n")[1].split("```")[0])
    assert len(load("serve", {}, {}, tmp_path / "site.toml").peers) == 2
    forwards = re.findall(r"^    --forward (\S+)$", PAGE, re.MULTILINE)
    assert len(load("serve", {"key": ["k"], "forward": forwards}, {}).forwards) == 3
