"""The Dockerfile and its pins. Nothing here builds the image."""

import re
import subprocess
import tomllib
from importlib.metadata import distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.helm.chart import ROOT, rendered
from tests.tools import require

DOCKERFILE = (ROOT / "Dockerfile").read_text()
OLDEST_PYTHON = {"python_version": "3.15", "python_full_version": "3.15.0", "sys_platform": "linux"}


def lines_of(name):
    lines = (ROOT / name).read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def test_hadolint_passes():
    lint = subprocess.run([require("hadolint"), "Dockerfile"], cwd=ROOT, capture_output=True)
    assert (lint.returncode, lint.stdout) == (0, b"")


def test_every_requirement_is_one_exact_version():
    for line in lines_of("requirements-image.txt"):
        assert re.fullmatch(r"[\w.-]+==[\w.]+", line)


def test_the_pins_meet_every_dependency_even_on_the_oldest_python():
    pins = (line.split("==") for line in lines_of("requirements-image.txt"))
    versions = {canonicalize_name(name): version for name, version in pins}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = project["dependencies"]
    for installed in distributions():
        # What another version needs says nothing about the pinned one.
        if versions.get(canonicalize_name(installed.name)) == installed.version:
            needs += installed.requires or []
    for wanted in map(Requirement, needs):
        if wanted.marker and not wanted.marker.evaluate(OLDEST_PYTHON):
            continue
        version = versions.get(canonicalize_name(wanted.name))
        assert version and version in wanted.specifier, f"pin {wanted} in requirements-image.txt"


def test_the_build_context_is_what_the_dockerfile_copies():
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE)
    copied = {source for line in copies for source in line.split()}
    assert copied == {line[1:] for line in lines_of(".dockerignore") if line.startswith("!")}
    assert all((ROOT / source).exists() for source in copied)


def test_the_image_and_the_chart_run_as_one_user():
    context = rendered("serve").pods["site"]["spec"]["securityContext"]
    assert f"\nUSER {context['runAsUser']}:{context['runAsGroup']}\n" in DOCKERFILE
