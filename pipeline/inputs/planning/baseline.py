"""The chlorophyll of a year that repeats. It has no date to start from: its input gives the usual level instead."""

from collections.abc import Sequence
from pathlib import Path

from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.inputs.job import Job
from planktide.result.calibration import BASELINE, calibration_file
from planktide.scenario.options import Scenario


def is_the_calibration(scenario: Scenario) -> bool:
    """Whether the run has no chlorophyll of its own, so that its input is its calibration."""
    return bool(scenario.calibration) and list(scenario.input) == [
        str(calibration_file(Path(str(scenario.calibration))))
    ]


def takes_its_baseline_from_the_input(job: Job, scenario: Scenario) -> bool:
    is_given = BASELINE in {*job.calibrated, *scenario.set, *scenario.forcing}
    return job.problem.model.repeats and BASELINE in job.problem.model.inputs and not is_given


def years_among(times: Sequence[Time]) -> tuple[int, ...]:
    return tuple(sorted({time.middle.year for time in times if isinstance(time, Date) and not time.climatological}))


def calendar_groups(months: list[int | None], name: str) -> tuple[list[list[int]], str, list[str]]:
    """For the steps 0 to 12, the positions of the values in each one's calendar month; a note; and any warning."""
    groups = [[position for position, own in enumerate(months) if own == month] for month in range(1, 13)]
    note = f"The usual chlorophyll of each calendar month is the arithmetic mean of that month's values in {name}."
    warnings = []
    if lacking := [month for month, group in enumerate(groups, 1) if not group]:
        warnings.append(
            f"{name} has no value in {dates.describe_months(lacking)}. The mean of all its dates stands in."
        )
    groups = [group or list(range(len(months))) for group in groups]
    return [*groups, groups[0]], note, warnings
