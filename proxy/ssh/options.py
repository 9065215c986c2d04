"""The options that `sendonce ssh` adds to ssh's. Each is a flag and a variable."""

from typing import NamedTuple


class Option(NamedTuple):
    key: str
    metavar: str | None
    """None for a switch."""
    help: str

    @property
    def variable(self) -> str:
        return "SENDONCE_" + self.key.upper().replace("-", "_")


# fmt: off
OPTIONS = (
    Option("cache", "URL",
           "This host's cache. Default: up to 2 GiB, under $XDG_CACHE_HOME or ~/.cache."),
    Option("far-cache", "URL", "The far host's cache. Default: the same, at that host."),
    Option("no-cache", None, "Keep this run out of both caches. It is still compressed."),
    Option("far-path", "COMMAND", "How the far host's shell starts sendonce. Default: sendonce."),
    Option("unpack", "auto|always|never",
           "Deduplicate inside gzip and zip: when that saves time, whenever it saves bytes, or "
           "not at all. Default: auto."),
    Option("bwlimit", "RATE", "Most that each host sends a second, such as 20Mbit or 2.5MB."),
    Option("stats", None, "Say what was saved, and any trouble with a cache, off a terminal too."),
)
# fmt: on
