"""Bytes on the link for a first transfer, a changed version, and a repeat of that."""

import time

from tests.rig import Pair
from tests.servers import Redis

from . import baselines, corpus
from .chart import draw
from .machine import version
from .report import at_least, at_most, kilobytes

FIRST_TO_ZSTD = 1.08
REPEAT_FACTOR = 1500
CHANGED_KB = {"source": 130, "binary": 480, "bundle": 320, "zip": 700, "database": 85, "edits": 45}
# For the other workloads. It is the loosest of the limits above, which is that of "zip".
CHANGED_TO_RSYNC = 0.25

COLUMNS = (
    "Workload | Size, MB | First, kB | zstd, kB | First ÷ zstd | Target"
    " | Changed, kB | Target | rsync, kB | WANProxy, kB | Repeat, kB | Size ÷ repeat | Target"
)


def from_memory(report, chart=None):
    method = (
        "A fresh pair of sites carries the old version (first), the new one (changed), and the new"
        " one again (repeat). Every byte on the link counts, both ways and TLS included; a kB is"
        f" 1,000 bytes. {version('zstd')} compresses the old version at level 3. {version('rsync')}"
        f" updates the old file with `{' '.join(baselines.RSYNC_OPTIONS)}`, unencrypted."
        f" {baselines.WANPROXY_METHOD}"
    )
    report.table("From memory", method, COLUMNS)
    changed = {name: _compare(report, name, memory_costs) for name in corpus.WORKLOADS}
    if chart:
        bars = {
            name: (changed[name], baselines.rsync_bytes(name), wanproxy)
            for name, wanproxy in baselines.WANPROXY_BYTES.items()
        }
        chart.write_text(draw(bars), encoding="utf-8")


def from_redis(report):
    method = (
        "Each site has its own Redis. A second after the first transfer both sites are killed and"
        " started again, so what the changed transfer saves comes from Redis."
    )
    report.table("From Redis, across a restart", method, COLUMNS)
    for name in corpus.WORKLOADS:
        _compare(report, name, _redis_costs)


def one_sided(report):
    report.table(
        "When only the receiver has the old data",
        "The old version crosses, and the sender, which has only memory, is started again.",
        "Workload | Changed, kB | Offers and signatures, kB | rsync, kB | Changed ÷ rsync | Target",
    )
    for name in corpus.WORKLOADS:
        (old, new), rsync = corpus.load(name), baselines.rsync_bytes(name)
        with Pair() as pair:
            pair.upload(old)
            pair.near.kill()
            pair.near.start()
            pair.settle()
            cost, asking = pair.cost(new), pair.near.metric("sendonce_signature_bytes_total")
        ratio = at_most(cost / rsync, 1, "{:.2f}")
        report.row(name, kilobytes(cost), kilobytes(asking), kilobytes(rsync), ratio)


def memory_costs(old, new):
    with Pair() as pair:
        return pair.cost(old), pair.cost(new), pair.cost(new)


def _redis_costs(old, new):
    with (
        Redis() as far,
        Redis() as near,
        Pair(serve=["--cache", far.url], connect=["--cache", near.url]) as pair,
    ):
        first = pair.cost(old)
        time.sleep(1)
        pair.restart()
        return first, pair.cost(new), pair.cost(new)


def _compare(report, name, costs):
    """Print a workload's row, and return the bytes of its changed transfer."""
    zstd, rsync = baselines.zstd_bytes(name), baselines.rsync_bytes(name)
    wanproxy = baselines.WANPROXY_BYTES.get(name)
    old, new = corpus.load(name)
    first, changed, repeat = costs(old, new)
    report.row(
        name,
        f"{len(new) / 1e6:.0f}",
        kilobytes(first),
        kilobytes(zstd),
        at_most(first / zstd, FIRST_TO_ZSTD, "{:.2f}"),
        at_most(changed / 1000, CHANGED_KB.get(name, CHANGED_TO_RSYNC * rsync / 1000)),
        kilobytes(rsync),
        kilobytes(wanproxy) if wanproxy else "",
        f"{repeat / 1000:.1f}",
        at_least(len(new) / repeat, REPEAT_FACTOR),
    )
    return changed
