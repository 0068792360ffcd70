"""The names of a plan's times."""

import numpy as np
import pytest

from planktide.outputs.calendar import Calendar


@pytest.mark.parametrize(
    ("last", "counted_after", "axis", "step", "first_step", "end"),
    [
        ("2024-01-01", False, "year", 1, "in 2024", "2026"),
        ("2025-01-01", True, "Year", 1, "in 2025", "2026"),
        ("2024-12-31", True, "year", 1, "in 2025", "2026"),
        ("2024-12-31", False, "year", 1, "in 2025", "2026"),
        ("2024-12-20", True, "year", 1, "after 2024-12-20", "2026-12-20"),
        ("2024-01-01", False, "year", 0.5, "after 2024-01-01", "2025-01-01"),
        ("2024-11-01", False, "months since 2023-01-01", 1, "in 2024-11", "2025-01"),
        ("2024-02-29", False, "year", 1 / 12, "in 2024-03", "2024-04"),
        ("2024-11-03", False, "weeks since 2024-01-07", 1, "after 2024-11-03", "2024-11-17"),
        (None, True, "day", 2, "in day 12", "day 14"),
    ],
)
def test_steps_are_named_as_the_counts_were(last, counted_after, axis, step, first_step, end):
    calendar = Calendar.of(10 + step * np.arange(3), axis, {"last_date": last, "counted_after": counted_after})
    assert (f"{calendar.during} {calendar.steps[0]}", calendar.times[-1]) == (first_step, end)
