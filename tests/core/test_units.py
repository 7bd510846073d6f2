import pytest

from shardpipe import units
from shardpipe.errors import InputError


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_bytes, "600Mi", 600 * 2**20),
        (units.parse_bytes, "1.5 GiB", 3 * 2**29),
        (units.parse_bytes, "300M", 300_000_000),
        (units.parse_seconds, "900ms", 0.9),
        (units.parse_cores, "500m", 0.5),
        (units.parse_cores, 3, 3),
        (units.parse_bytes_per_second, "940Mbit", 117_500_000),
    ],
)
def test_quantities_are_read(parse, text, value):
    assert parse(text) == pytest.approx(value)


@pytest.mark.parametrize("text", ["", "600m", "-1Mi", "1,5Gi", "lots"])
def test_a_malformed_size_is_refused(text):
    with pytest.raises(InputError, match="is not a size"):
        units.parse_bytes(text)
