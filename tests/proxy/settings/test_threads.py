import os

import pytest

from sendonce.proxy.settings import threads
from sendonce.proxy.settings.model import MIB, Settings

V1 = "4:cpu,cpuacct:/pod/site\n3:memory:/pod/site\n"


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        ("", {}, 16),
        ("0::/\n", {"cpu.max": "max 100000"}, 16),
        ("0::/\n", {"cpu.max": "250000 100000"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        ("0::/\n", {"cpu.max": "6400000 100000"}, 16),
        ("0::/pod/site\n", {"pod/site/cpu.max": "max 100000", "pod/cpu.max": "2 1"}, 2),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "4", "cpu,cpuacct/cpu.cfs_period_us": "1"}, 4),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "1"}, 16),
    ],
)
def test_a_cgroups_quota_counts(tmp_path, monkeypatch, membership, files, cpus):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.usable_cpus(tmp_path) == cpus


@pytest.mark.parametrize(
    ("cpus", "given", "count"),
    [(2, {}, 2), (64, {}, 8), (64, {"buffer_size": 16 * MIB}, 4), (2, {"threads": 12}, 12)],
)
def test_threads_follow_the_cpus_as_far_as_the_buffer_affords(monkeypatch, cpus, given, count):
    monkeypatch.setattr(threads, "usable_cpus", lambda: cpus)
    assert threads.thread_count(Settings("serve", "hq", **given)) == count
