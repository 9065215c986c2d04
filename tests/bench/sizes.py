"""A site's memory settings, and the bound that they promise."""

from typing import NamedTuple

from .report import at_most

CONSTANT_MIB = 120
PEAK_COLUMNS = "`connect` peak, MiB | Target | `serve` peak, MiB | Target"


class Sizes(NamedTuple):
    """In MiB."""

    cache: int
    buffer: int

    def __str__(self):
        return f"{self.cache} MiB of cache and {self.buffer} MiB of buffer"

    @property
    def flags(self):
        return ["--cache-size", f"{self.cache}MiB", "--buffer-size", f"{self.buffer}MiB"]

    def peak(self, site):
        return at_most(site.peak_mib(), self.cache + self.buffer + CONSTANT_MIB)

    def peaks(self, pair):
        """The cells under PEAK_COLUMNS."""
        return self.peak(pair.near), self.peak(pair.far)


DEFAULT = Sizes(cache=512, buffer=256)
