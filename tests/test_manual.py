"""The manual's links lead somewhere, and the benchmarks can fill its tables."""

import ast
import re
from pathlib import Path

import pytest

from tests.bench import manual
from tests.bench.report import Report, at_most

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = ["protocol/**/*.py", "cache/**/*.py", "proxy/**/*.py", "helm/**/*.yaml", "helm/**/*.txt"]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", it.lower()).replace(" ", "-") for it in headings}


def is_broken(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return not target.exists() or bool(anchor and anchor not in anchors(target))


def names_in(file):
    """Its classes, their methods, and what it assigns at the top."""
    for node in ast.parse(file.read_text()).body:
        if isinstance(node, ast.ClassDef):
            yield node.name
            yield from (f"{node.name}.{it.name}" for it in node.body if hasattr(it, "name"))
        elif isinstance(node, ast.Assign):
            yield from map(ast.unparse, node.targets)
        elif isinstance(node, ast.TypeAlias):
            yield node.name.id


@pytest.mark.parametrize("page", PAGES, ids=lambda it: it.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!https?://)([^)\s]+)\)", prose(page))
    assert [it for it in links if is_broken(it, page)] == []


def test_the_pages_that_the_code_names_exist():
    text = "\n".join(file.read_text() for pattern in SOURCES for file in ROOT.glob(pattern))
    named = set(re.findall(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", text))
    assert named
    assert [it for it in named if is_broken(it, ROOT / "README.md")] == []


@pytest.mark.parametrize("name", ["architecture", "contributing", "limits", "offers"])
def test_the_files_and_names_in_the_guides_to_the_code_exist(name):
    spans = re.findall(r"`([^`\s]+)`", prose(ROOT / "docs" / "internals" / f"{name}.md"))
    paths = [it for it in spans if re.fullmatch(r"[a-z]+/[\w/.-]*", it)]
    assert paths
    assert [it for it in paths if not (ROOT / it).exists()] == []
    files = [file for pattern in SOURCES[:3] for file in ROOT.glob(pattern)]
    defined = {name for file in (*files, ROOT / "tests/rig/pair.py") for name in names_in(file)}
    names = [it for it in spans if re.fullmatch(r"[A-Z][a-z]\w+(\.\w+)?", it)]
    assert [it for it in names if it not in defined] == []


def test_the_benchmarks_find_each_table_that_they_fill():
    text = "".join(page.read_text() for page in manual.PAGES)
    for columns in manual.TABLES:
        assert text.count(f" | {' | '.join(columns)} |\n|---") == 1, columns


def test_a_benchmark_replaces_its_own_figures_and_no_others():
    page = "| Case | sendonce, µs | Baseline, µs |\n|---|--:|--:|\n| a (a remark) | {} | {} |\n"
    page += "| b | 3 | 4 |\n\n| Case | Other |\n|---|---|\n| a | 5 |\n"
    report = Report()
    report.table("Round trips", "", "Case | Baseline, µs | Target | sendonce, µs")
    report.row("a", at_most(20, 10), 30)
    assert manual.filled(page.format(1, 2), report.figures) == page.format(30, 20)
