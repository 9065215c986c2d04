"""Finds the outside programs, and the kernel settings, that some tests need."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

IN_CI = os.environ.get("CI", "").lower() == "true"


def find(tool):
    """The path of a program in the venv, on PATH or in sbin; None if there is none."""
    folders = [sysconfig.get_path("scripts"), *os.get_exec_path()]
    folders += ["/usr/local/sbin", "/usr/sbin", "/sbin"]
    return shutil.which(tool, path=os.pathsep.join(folders))


def require(tool):
    """The path of a program. Without it the test is skipped, or fails in CI."""
    if path := find(tool):
        return path
    if IN_CI:
        pytest.fail(f"{tool} is not installed: add its package to .ci/run", pytrace=False)
    pytest.skip(f"{tool} is not installed")


def require_send_buffers(size):
    """For what a site can do only if the kernel lets a socket hold so much. Linux allows 4 MiB."""
    limits = Path("/proc/sys/net/ipv4/tcp_wmem")
    if limits.exists() and int(limits.read_text().split()[-1]) < size:
        pytest.skip(f"net.ipv4.tcp_wmem keeps a socket's buffer under {size:,} bytes")
