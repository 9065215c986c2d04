"""Installed outside the checkout, sendonce has all its files, and runs."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.rig import noise
from tests.tools import require

ROOT = Path(__file__).parents[2]
PACKAGES = ("protocol", "cache", "proxy")
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]

# Building takes seconds, but fetching the build's tools can take far longer.
pytestmark = pytest.mark.timeout(600)


def call(*argv, cwd):
    # pip may need the proxy settings that the rig hides from sites.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(argv, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_source(to):
    """The working tree as a clone would have it, so that nothing built here can help."""
    built = shutil.ignore_patterns("__pycache__", "*.so")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, to / package, ignore=built)
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, to)
    return to


def install_and_run_demo(requirement, folder):
    """The new venv borrows our dependencies, but not the hook of our editable install."""
    venv.create(home := folder / "venv", symlinks=True)
    [site_packages] = home.glob("lib/python*/site-packages")
    python = home / "bin/python"
    call(*PIP, "--python", python, "install", "--no-deps", requirement, cwd=folder)
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("platlib"))

    where = "import sendonce.protocol.codec.kernel._native as native; print(native.__file__)"
    assert Path(call(python, "-c", where, cwd=folder).strip()).is_relative_to(site_packages)
    (folder / "data").write_bytes(noise(1_000_000))
    return call(home / "bin/sendonce", "demo", "data", "data", cwd=folder)


def test_a_wheel_holds_every_file_and_runs_the_demo(tmp_path):
    source = copy_source(tmp_path / "source")
    files = [path for package in PACKAGES for path in (source / package).rglob("*.*")]
    needed = {f"sendonce/{f.relative_to(source)}" for f in files if f.suffix not in (".c", ".h")}
    call(*PIP, "wheel", "--no-deps", source, cwd=tmp_path)
    shutil.rmtree(source)

    [wheel] = tmp_path.glob("sendonce-*-cp315-abi3-*.whl")
    with ZipFile(wheel) as archive:
        assert needed - set(archive.namelist()) == set()
    output = install_and_run_demo(wheel, tmp_path)
    assert "Every byte arrived intact" in output


def test_a_git_url_installs_and_runs_the_demo(tmp_path):
    source = copy_source(tmp_path / "source")
    git = [require("git"), "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    call(*git, "init", cwd=source)
    call(*git, "add", ".", cwd=source)
    call(*git, "commit", "--no-gpg-sign", "--message", "A copy", cwd=source)

    output = install_and_run_demo(f"git+{source.as_uri()}", tmp_path)
    assert "Every byte arrived intact" in output
