"""How time and memory grow with the data, and with the number of streams."""

from tests.e2e.conversations import MIB
from tests.rig import Pair, noise

from .report import megabytes_a_second
from .sizes import DEFAULT, PEAK_COLUMNS
from .traffic import at_once

COLUMNS = f"New, s | New, MB/s | Repeat, s | Repeat, MB/s | {PEAK_COLUMNS}"
METHOD = f"Random bytes are sent twice through a fresh pair on loopback, with {DEFAULT}."
SHARED_MIB = 256


def more_data(report):
    report.table("Ten times the data", METHOD, f"One stream | {COLUMNS}")
    for mib in (40, 400):
        report.row(f"{mib} MiB", *_send_twice([noise(mib * MIB)]))


def more_streams(report):
    method = f"{METHOD} The streams run at once, and share {SHARED_MIB} MiB equally."
    report.table("More streams", method, f"Streams | {COLUMNS}")
    for count in (1, 16, 256):
        parts = [noise(SHARED_MIB * MIB // count, seed) for seed in range(count)]
        report.row(str(count), *_send_twice(parts))


def _send_twice(parts):
    cells, size = [], sum(map(len, parts))
    with Pair(both=DEFAULT.flags, link=False) as pair:
        for _ in range(2):
            _, seconds = at_once(pair.upload, parts)
            cells += [f"{seconds:.2f}", megabytes_a_second(size, seconds)]
        return *cells, *DEFAULT.peaks(pair)
