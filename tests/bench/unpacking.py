"""Bytes and time for compressed files, in which one early edit changes every later byte."""

import random

from tests.compressors import COMPRESSORS
from tests.packed import chunked, deflated
from tests.rig import Pair, Relay

from . import corpus
from .machine import need
from .report import at_least, at_most, kilobytes

CASES = {
    "source, by gzip": ("source", COMPRESSORS["gzip"], 150),
    "source, by zlib in HTTP chunks": ("source", lambda data: chunked(deflated(data)), 160),
    "source, by libdeflate": ("source", COMPRESSORS["libdeflate"], 900),
    "binary, by Go": ("binary", COMPRESSORS["go"], 550),
    "binary, by skopeo": ("binary", COMPRESSORS["pgzip"], 650),
    "bundle, by Node": ("bundle", COMPRESSORS["node"], 320),
    "database, by pigz": ("database", COMPRESSORS["pigz"], 250),
    "zip": ("zip", bytes, 220),
}


DEFAULT_LIMITS = {
    "source, by gzip": 700,
    "binary, by Go": 2500,
    "bundle, by Node": 4200,
    "zip": 450,
}


def by_default(report):
    for tool in ("go", "node"):
        need(tool)
    report.table(
        "Gzip by default",
        "A pair at 100 Mbit/s and 40 ms carries 8 MiB of other data, the old version and the new.",
        "Workload | Changed, kB | Target | Time ÷ no proxy | Target",
    )
    for case, limit in DEFAULT_LIMITS.items():
        name, compress, _ = CASES[case]
        old, new = map(compress, corpus.load(name))
        path = {"rtt": 0.04, "mbit": 100}
        with Pair(**path) as pair, Relay(pair.origin.port, **path) as bare:
            pair.upload(random.randbytes(8 << 20))
            theirs, first = pair.origin.upload(bare.port, new), pair.upload(old)
            before, changed = pair.link.carried, pair.upload(new)
            report.row(
                case,
                at_most((pair.link.carried - before) / 1000, limit),
                at_most(max(first, changed) / theirs, 1.5, "{:.2f}"),
            )


def savings(report):
    for tool in ("go", "node", "pigz", "libdeflate-gzip", "skopeo"):
        need(tool)
    report.table(
        "Inside deflate",
        "A fresh pair with `--unpack always` carries the old version, the new, and the new again.",
        "Workload | Size, kB | First ÷ size | Target | Changed, kB | Target"
        " | Size ÷ repeat | Target",
    )
    for case, (name, compress, limit) in CASES.items():
        old, new = map(compress, corpus.load(name))
        with Pair(both=["--unpack", "always"]) as pair:
            report.row(
                case,
                kilobytes(len(new)),
                at_most(pair.cost(old) / len(old), 1.01, "{:.2f}"),
                at_most(pair.cost(new) / 1000, limit),
                at_least(len(new) / pair.cost(new), 1500),
            )


def times(report):
    need("go")
    report.table(
        "Unpacking by default",
        "The binary workload by Go, at 50 ms: its speed against the same link with no proxy.",
        "Mbit/s | First | Target | Changed | Target | Repeat | Target",
    )
    old, new = map(COMPRESSORS["go"], corpus.load("binary"))
    for mbit, targets in ((10, (0.95, 4, 60)), (300, (0.85, 0.85, 4))):
        path = {"rtt": 0.05, "mbit": mbit}
        with Pair(**path) as pair, Relay(pair.origin.port, **path) as bare:
            theirs = pair.origin.upload(bare.port, new)
            cases = zip((old, new, new), targets, strict=True)
            report.row(
                str(mbit), *(at_least(theirs / pair.upload(a), b, "{:.2f}") for a, b in cases)
            )
