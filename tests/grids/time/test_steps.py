"""Which of a file's times each step takes."""

import numpy as np
import pytest

from planktide.grids.time.dates import Date, Index, with_spans
from planktide.grids.time.steps import Clock, positions_by_step

pytestmark = pytest.mark.quick

MONTHLY = with_spans([Date(2019 + month // 12, month % 12 + 1, 16) for month in range(24)])
EIGHT_DAILY = [Date.of(np.datetime64("2019-01-01") + 8 * period) for period in range(46)]


@pytest.mark.parametrize(
    ("times", "start", "clock", "expected"),
    [
        (MONTHLY, Date(2019, 11, 30), Clock(2, 1, "month"), [[10], [11], [12]]),
        (MONTHLY, Date(2019, 1), Clock(1, 1, "year"), [list(range(12)), list(range(12, 24))]),
        (MONTHLY, Date(2019, 5), Clock(3, 0.5, "months"), [[4], [4], [5], [5]]),
        (MONTHLY, Date(2019, 5, 30), Clock(3, 1, "day"), [[4], [4], [5], [5]]),
        (MONTHLY, Date(2019, 5), Clock(2, 1, "generation"), [[4], [5], [6]]),
        (EIGHT_DAILY, Date(2019, 1, 7), Clock(2, 1, "day"), [[0], [0], [1]]),
        (EIGHT_DAILY, Date(2019, 2), Clock(1, 1, "month"), [[4, 5, 6], [7, 8, 9, 10]]),
        ([Index(0), Index(1), Index(2)], Date(2019), Clock(2, 1, "month"), [[0], [1], [2]]),
    ],
)
def test_steps_take_the_times_that_they_cover(times, start, clock, expected):
    assert positions_by_step(times, start, clock, needs_last=True) == expected
