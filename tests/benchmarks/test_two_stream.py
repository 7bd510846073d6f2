"""The two-stream benchmark, for a moment and with narrow layers."""

import pytest

from benchmarks import tables, two_stream
from benchmarks.rounds import Effort
from tests.support.needs import EMULATED_BOARDS
from tests.support.two_stream import SMALL

pytestmark = pytest.mark.needs(*EMULATED_BOARDS)


def test_a_looped_clip_is_measured_beside_the_plain_version():
    (found,) = two_stream.measure([2], Effort(rounds=1, seconds=0.1), *SMALL)
    row = found.two_stream["2"]
    assert found.is_sound()
    assert row.answers.requests > two_stream.FILLING + two_stream.LOOP
    expected = row.frames_per_second.median * row.plain_seconds / 2
    assert row.efficiency.median == pytest.approx(expected)
    assert " right |" in tables.sections(found)["twostream"]
