"""Calibrate the cells of one block: their seasonal baseline, any response to loads, and any hindcast."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from planktide.grids.tally import Tally
from planktide.inputs.blocks import Window
from planktide.inputs.observations import Observations
from planktide.models.declaration.estimands import BASELINE, MEAN_RATIO, RECOVERY, RIVER_SHARE, SHARE_ERROR, SPREAD
from planktide.models.estimation import LEVEL
from planktide.models.estimation.baseline import LEAST_MONTHS, fit, mean_ratios
from planktide.models.estimation.hindcast import Scores, hindcast
from planktide.models.estimation.response import fit_response
from planktide.result.calibration import FITTED_VARIABLES, HINDCAST_VARIABLES, RECORD
from planktide.workflows.calibration.response import ZoneSums

if TYPE_CHECKING:  # Numba is slow to import, and only loads need it
    from planktide.workflows.calibration.rivers import Rivers

CANDIDATES = 200  # cells, from which the report's examples are chosen
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of whose multiples sample a grid evenly, however it is cut into blocks


class ExampleCell(NamedTuple):
    skill: float
    cases: int
    lot: float  # the lowest are drawn
    position: int  # in the flat grid


class BlockScores(NamedTuple):
    scores: Scores
    scored_cells: int = 0
    passing_cells: int = 0
    candidates: tuple[ExampleCell, ...] = ()


class BlockFit(NamedTuple):
    tally: Tally
    fitted: int
    too_few_months: int
    unobserved: np.ndarray  # for each calendar month, the fitted cells in which it was never observed
    cells_with_unobserved: int
    hindcast: BlockScores
    zones: ZoneSums | None


def fit_block(
    observations: Observations, held_out: int, rivers: Rivers | None, window: Window
) -> tuple[dict[str, np.ndarray], BlockFit]:
    """Its variables, and what it adds to the description."""
    months, shape = observations.months, tuple(part.stop - part.start for part in window)
    series = observations.read(window)
    tally, seen = Tally.of(series), np.flatnonzero((series > 0).any(axis=0))
    series, positions = series[:, seen], _flat_positions(window, observations.shape)[seen]

    fitted = fit(series, months.first.month)
    values = dict(zip(FITTED_VARIABLES, fitted, strict=True)) | {RECORD: np.where(series > 0, series, np.nan)}
    under_usual_loads, zones = series, None
    if rivers:
        under_usual_loads, zones = _fit_rivers(rivers, series, months.first.month, positions, values)
    values[MEAN_RATIO] = mean_ratios(under_usual_loads, months.first.month, values[BASELINE])
    scores = BlockScores(Scores.empty(months.count, held_out))
    if held_out:
        scores = _score_hindcast(series, months.first.month, held_out, positions, values)

    def on_the_block(array: np.ndarray) -> np.ndarray:
        whole = np.full((*array.shape[:-1], math.prod(shape)), np.nan if array.dtype.kind == "f" else 0, array.dtype)
        whole[..., seen] = array
        return whole.reshape(array.shape[:-1] + shape)

    enough, unobserved = int(np.count_nonzero(fitted.observations >= LEAST_MONTHS)), fitted.unobserved == 1
    report = BlockFit(
        tally, enough, len(seen) - enough, unobserved.sum(axis=1), int(unobserved.any(axis=0).sum()), scores, zones
    )
    return {name: on_the_block(array) for name, array in values.items()}, report


def _flat_positions(window: Window, shape: tuple[int, ...]) -> np.ndarray:
    positions = np.zeros(1, int)
    for part, size in zip(window, shape, strict=True):
        positions = np.add.outer(size * positions, np.arange(part.start, part.stop)).ravel()
    return positions


def _fit_rivers(
    rivers: Rivers, series: np.ndarray, first_month: int, cells: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, ZoneSums]:
    """Add the river share to `values`, and fit their baseline again. Gives the series under the usual loads."""
    is_fitted = ~np.isnan(values[RECOVERY])
    response = fit_response(series[:, is_fitted], first_month, rivers.has_loads, rivers.forcing.of(cells[is_fitted]))
    for name, own in ((RIVER_SHARE, response.share), (SHARE_ERROR, response.error)):
        values[name] = np.full(len(cells), np.nan)
        values[name][is_fitted] = own
    values[RECOVERY][is_fitted] = np.where(np.isnan(response.recovery), values[RECOVERY][is_fitted], response.recovery)
    under_usual_loads = series.copy()
    under_usual_loads[:, is_fitted] /= np.exp(response.departure)
    again = fit(under_usual_loads, first_month)
    values |= {BASELINE: again.baseline, SPREAD: again.spread}
    return under_usual_loads, ZoneSums.of(response, rivers.areas[:, cells[is_fitted]])


def _score_hindcast(
    series: np.ndarray, first_month: int, held_out: int, cells: np.ndarray, values: dict[str, np.ndarray]
) -> BlockScores:
    """Add each cell's skill to `values`."""
    tested = hindcast(series, first_month, held_out)
    values |= zip(HINDCAST_VARIABLES, (tested.skill, tested.skill_over_baseline, tested.p_value), strict=True)
    scored, lots = np.flatnonzero(~np.isnan(tested.skill[0] + tested.skill_over_baseline[0])), cells * _GOLDEN_RATIO % 1
    drawn = scored[np.argsort(lots[scored])[:CANDIDATES]]
    candidates = (ExampleCell(tested.skill_over_baseline[0, at], tested.cases[at], lots[at], cells[at]) for at in drawn)
    return BlockScores(tested.scores, len(scored), int(np.count_nonzero(tested.p_value <= LEVEL)), tuple(candidates))
