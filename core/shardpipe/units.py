"""Parses and formats sizes, durations, CPU shares and link speeds."""

import re
from collections.abc import Mapping

from shardpipe.errors import InputError

KIB, MIB, GIB = 2**10, 2**20, 2**30

_DECIMAL = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_BYTES = {
    prefix + suffix: factor
    for prefix, factor in {**_DECIMAL, "Ki": KIB, "Mi": MIB, "Gi": GIB, "Ti": 2**40}.items()
    for suffix in ("", "B")
}
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0}
_CORES = {"": 1.0, "m": 1e-3}
_BANDWIDTH = {  # Like the tables above, maps a unit to its factor: here, in bytes per second.
    prefix + suffix: factor / per_byte
    for prefix, factor in _DECIMAL.items()
    for suffix, per_byte in {"bit": 8, "bit/s": 8, "bps": 8, "B/s": 1}.items()
}


def _parse(text: str | float, units: Mapping[str, float], expected: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(\S*)", str(text).strip())
    if not match or match[2] not in units:
        raise InputError(f"{text!r} is not {expected}.")
    return float(match[1]) * units[match[2]]


def parse_bytes(text: str | int) -> int:
    return int(_parse(text, _BYTES, "a size such as 600Mi or 2Gi"))


def parse_seconds(text: str) -> float:
    return _parse(text, _SECONDS, "a duration such as 900ms or 1.5s")


def parse_cores(text: str | float) -> float:
    return _parse(text, _CORES, "a number of cores such as 3 or 500m")


def parse_bytes_per_second(text: str) -> float:
    return _parse(text, _BANDWIDTH, "a speed such as 100Mbit, 1Gbit or 40MB/s")


def format_bytes(size_bytes: float) -> str:
    for name, factor in (("GiB", GIB), ("MiB", MIB), ("KiB", KIB)):
        if size_bytes >= factor:
            value = size_bytes / factor
            return f"{value:.0f} {name}" if value >= 10 else f"{value:.1f} {name}"
    return f"{size_bytes:.0f} B"


def format_seconds(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.2f} s"
    return f"{seconds * 1e3:.0f} ms" if seconds >= 0.01 else f"{seconds * 1e3:.2f} ms"


def format_rate(per_second: float) -> str:
    return f"{per_second:.{0 if per_second >= 100 else 1 if per_second >= 1 else 3}f}"
