"""Sizes, rates and durations, as people write them. A bad one raises ValueError."""

import re
from fractions import Fraction

_QUANTITY = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?|\.[0-9]{1,20})\s*([a-z/]*)", re.IGNORECASE)

_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
_BITS = {"": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("i", 1024))
}
_MILLISECONDS = {"": 1000, "ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000}


def parse_size(text: str) -> int:
    """Bytes. KiB, Ki and K are powers of 1,024, and kB is a power of 1,000."""
    number, unit = _split(text)
    if number is None or unit.lower() not in _BYTES:
        raise ValueError(f"{text!r} is not a size; write it as in 512MiB, 1.5G or 200MB")
    return int(number * _BYTES[unit.lower()])


def parse_rate(text: str) -> float:
    """Bytes a second, from a size or from a number of bits."""
    number, unit = _split(text)
    if re.fullmatch(r"[KMGT]b/s", unit) and both_readings(text):
        raise ValueError(f"{text!r} could be bits or bytes; write {both_readings(text)}")
    # By custom MBps is bytes, while Mbps, mbps and MBPS are all bits.
    unit = unit.replace("Bps", "B").lower().removesuffix("/s")
    bits = re.fullmatch(r"(.*?)(?:bits?|bps)", unit)
    if number is not None and bits and bits[1] in _BITS:
        return float(number * _BITS[bits[1]] / 8)
    if number is not None and unit in _BYTES:
        return float(number * _BYTES[unit])
    raise ValueError(f"{text!r} is not a rate; write it as in 20Mbit or 2.5MB")


def both_readings(rate: str) -> str | None:
    """For a rate such as 20Mb, which is read as bytes, though a small b often means bits."""
    match = re.fullmatch(r"(.*[0-9]\s*[kmgtKMGT]i?)b(?:/[sS])?", rate.strip())
    return f"{match[1]}bit or {match[1]}B" if match else None


def parse_duration(text: str) -> float:
    """Seconds."""
    number, unit = _split(text)
    if number is None or unit.lower() not in _MILLISECONDS:
        raise ValueError(f"{text!r} is not a duration; write it as in 30s, 2m or 500ms")
    return float(number * _MILLISECONDS[unit.lower()] / 1000)


def format_size(size: int) -> str:
    """A short spelling that parses back to exactly `size`."""
    for unit in ("TiB", "TB", "GiB", "GB", "MiB", "MB", "KiB", "kB"):
        count, rest = divmod(size, _BYTES[unit.lower()])
        if count and not rest:
            return f"{count}{unit}"
    return f"{size}B"


def rounded_size(count: float) -> str:
    """For people to read, to about three digits."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'B' or count >= 100 else 1}f} {unit}"
        count /= 1024
    return f"{count:.1f} PiB"


def format_rate(rate: float) -> str:
    return f"{_decimal(rate * 8 / 1e6)}Mbit"


def format_duration(seconds: float) -> str:
    return f"{_decimal(seconds)}s"


def _decimal(number: float) -> str:
    return f"{number:.6f}".rstrip("0").rstrip(".")


def _split(text: str) -> tuple[Fraction | None, str]:
    match = _QUANTITY.fullmatch(text.strip())
    return (Fraction(match[1]), match[2]) if match else (None, "")
