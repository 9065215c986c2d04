"""The workloads: pairs of files, NAME.old and NAME.new, built on first use and then kept.

Four are consecutive public releases, fetched with pip and npm. The others are generated.
"""

import calendar
import gzip
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from . import generated
from .machine import Unavailable, need

VARIABLE = "BENCH_CORPUS"
FOLDER = Path(os.environ.get(VARIABLE) or Path(__file__).parents[2] / "build" / "corpus")


def download(command):
    """Run a command that leaves one file in its working folder, and return that file."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise Unavailable(f"could not fetch {command[-1]}: {done.stderr.strip()[-300:]}")
        return next(Path(folder).iterdir()).read_bytes()


def wheel(requirement):
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
    return download([*pip, "--python-version=3.11", "--platform=manylinux2014_x86_64", requirement])


def wheel_as_tar(requirement):
    """The installed tree as `tar c` would send it, with the release's own timestamps."""
    out = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(wheel(requirement))) as archive,
        tarfile.open(fileobj=out, mode="w", format=tarfile.GNU_FORMAT) as tar,
    ):
        for member in archive.infolist():
            if not member.is_dir():
                entry = tarfile.TarInfo(member.filename)
                entry.size, entry.mtime = member.file_size, calendar.timegm(member.date_time)
                tar.addfile(entry, archive.open(member))
    return out.getvalue()


def npm_as_tar(spec):
    return gzip.decompress(download([need("npm"), "pack", "--loglevel=error", spec]))


WORKLOADS = {
    "source": lambda: (wheel_as_tar("django==5.1.1"), wheel_as_tar("django==5.1.2")),
    "binary": lambda: (wheel_as_tar("numpy==2.1.1"), wheel_as_tar("numpy==2.1.2")),
    "bundle": lambda: (npm_as_tar("typescript@5.5.4"), npm_as_tar("typescript@5.6.2")),
    "zip": lambda: (wheel("django==5.1.1"), wheel("django==5.1.2")),
    "database": generated.database,
    "edits": generated.edits,
    "csv": generated.csv_dump,
    "files": generated.small_files,
}


def paths(name):
    """The old file and the new one."""
    both = FOLDER / f"{name}.old", FOLDER / f"{name}.new"
    if not all(path.exists() for path in both):
        print(f"Building the {name} workload in {FOLDER}...", file=sys.stderr)
        FOLDER.mkdir(parents=True, exist_ok=True)
        for path, data in zip(both, WORKLOADS[name](), strict=True):
            # An interrupted build must not leave half a file under the real name.
            partial = path.with_suffix(".partial")
            partial.write_bytes(data)
            partial.replace(path)
    return both


def load(name):
    return tuple(path.read_bytes() for path in paths(name))
