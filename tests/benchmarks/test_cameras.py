"""The benchmarks of sources, for a moment and on a tiny model."""

import pytest

from benchmarks import results, tables
from benchmarks.__main__ import main
from tests.support.needs import EMULATED_BOARDS

pytestmark = pytest.mark.needs(*EMULATED_BOARDS)


def test_no_window_is_wrong_in_a_swap_or_a_flood(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.sources.NODES", 2)
    monkeypatch.setattr("benchmarks.sources._QUIET_SECONDS", 7)
    monkeypatch.setattr("benchmarks.sources._MOVING_SECONDS", 1)
    file = tmp_path / "results.json"
    assert main(["sources", "--model=tiny", "--times=1", "--seconds=1", f"--results={file}"]) == 0
    found = results.load(file)
    assert min(found.swap["tiny"].answers.requests, found.flood["tiny"].answers.requests) > 0
    assert {"swap", "flood"} <= tables.sections(found).keys()
