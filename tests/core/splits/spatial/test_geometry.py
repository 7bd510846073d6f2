import itertools
import random

import pytest

from shardpipe.splits.spatial.geometry import KernelWindow, bands


def seen(window, row, first=0):
    """What one output row looks at: input rows by number, padding, and the overhang."""
    start = row * window.stride - window.before
    return [
        first + at if 0 <= at < window.size else "pad" if at < window.size + window.after else None
        for at in range(start, start + window.kernel_size)
    ]


@pytest.mark.parametrize("ceil_mode", [False, True])
def test_any_rows_see_in_their_strip_what_they_saw_in_the_whole(ceil_mode):
    for size, kernel_size, stride, before, after in itertools.product(
        (4, 5, 9), (1, 2, 4), (1, 2, 3), (0, 1, 3), (0, 1, 3)
    ):
        whole = KernelWindow(size, kernel_size, stride, before, after)
        for start, stop in itertools.combinations(range(whole.output_size(ceil_mode) + 1), 2):
            rows = whole.anchored(range(start, stop))
            read = whole.reads(rows)
            strip = KernelWindow(len(read), kernel_size, stride, *whole.padding(rows))
            assert read
            assert rows.start <= start < stop <= rows.stop
            assert [
                seen(strip, row, read.start) for row in range(strip.output_size(ceil_mode))
            ] == [seen(whole, row) for row in rows]


def test_bands_follow_the_shares():
    assert [len(band) for band in bands(224, (1, 1, 2, 4))] == [28, 28, 56, 112]


def test_a_slow_member_gets_no_row_that_would_hold_up_the_rest():
    assert [len(band) for band in bands(7, (1, 0.1, 1))] in ([4, 0, 3], [3, 0, 4])


def test_bands_cover_every_row_once():
    rng = random.Random(0)
    for _ in range(300):
        size, extra_rows = rng.randint(1, 30), rng.randint(0, 2)
        shares = tuple(rng.uniform(0.1, 2) for _ in range(rng.randint(1, 12)))
        found = bands(size, shares, extra_rows)
        assert [row for band in found for row in band] == list(range(size))
        assert found[0] or not extra_rows
