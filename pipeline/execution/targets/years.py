"""Each zone's level in the years whose loads were observed, with and without the plan."""

from dataclasses import replace

import numpy as np

from planktide.execution.sea.region import SeaRegion
from planktide.inputs.job import Job, LoadHistory
from planktide.inputs.sea import SeaInputs
from planktide.models.targets.zones import Outcome, ZoneLevels
from planktide.models.transport.year import PeriodicReceptors
from planktide.result.decision import YearLevel

_LEAST_OBSERVED = 0.8  # of a season's months, for its year to count


def observed_discharge(inputs: SeaInputs, history: LoadHistory, schedule: np.ndarray) -> np.ndarray:
    """Along (months, loads, sources), if every year had the plan's `schedule`."""
    assert inputs.placed is not None
    control_space, kept, by_year = inputs.control_space, inputs.placed.kept, []
    for first in range(0, len(history.observed), 12):
        loads = {name: values[first : first + 12, kept] for name, values in history.loads.items()}
        sources = replace(control_space.sources, values={**control_space.sources.values, **loads})
        by_year.append(replace(control_space, sources=sources).discharge(control_space.split(schedule)[1]))
    return np.concatenate(by_year)


def observed_years(job: Job, region: SeaRegion, sea: ZoneLevels, outcome: Outcome) -> list[list[YearLevel]]:
    """For each zone. A season that crosses the new year counts in the year in which it ends."""
    assert job.coupling is not None
    assert job.targets is not None
    if (history := job.coupling.history) is None:
        return [[] for _ in range(len(sea))]
    assert isinstance(sea.receptors, PeriodicReceptors)
    months = np.array(job.targets.months or range(1, 13))
    offsets = months - 1 - 12 * (months > months[-1])
    seasons = 12 * np.arange(len(history.observed) // 12)[:, None] + offsets  # the months of each, by year
    counted = np.flatnonzero((seasons[:, 0] >= 0) & (history.observed[seasons].mean(axis=1) >= _LEAST_OBSERVED))

    by_run = []
    for schedule in (sea.today.schedule, outcome.schedule):
        in_cells, at_sources = sea.control_space.split(schedule)
        discharge = observed_discharge(region.inputs, history, schedule)
        by_month = sea.weights @ sea.receptors.following(in_cells, sea.control_space.discharge(at_sources), discharge).T
        by_run.append(by_month[:, seasons[counted]].mean(axis=-1).tolist())
    return [
        [
            YearLevel(year=history.first_year + int(year), untreated=before, level=after)
            for year, before, after in zip(counted, *levels, strict=True)
        ]
        for levels in zip(*by_run, strict=True)
    ]
