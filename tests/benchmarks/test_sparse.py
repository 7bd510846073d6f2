"""The benchmark of pruned layers, for a moment and on a small model."""

import pytest

from benchmarks import sparse, tables
from tests.support.needs import EMULATED_BOARDS

pytestmark = pytest.mark.needs(*EMULATED_BOARDS)


def test_both_splits_are_measured_on_the_same_boards():
    [found] = sparse.measure(sparse.ROWS["clustered-6"], 0.1, counts=[2], widths=[4000, 400, 40])
    [row] = found.sparse.values()
    assert found.is_sound()
    assert row.dense.sent_bytes > 4000 * 4
    assert row.sparse.sent_bytes > 0
    assert "| clustered | 6% | 2 |" in tables.sections(found)["sparse"]
