"""Bytes and time for compressed files, in which one early edit changes every later byte."""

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
