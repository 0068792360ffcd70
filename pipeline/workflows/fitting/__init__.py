"""Fitting: a model's parameters and starting states from counts of its populations, with their uncertainty."""

import json
import math

import numpy as np
import xarray as xr

from planktide.errors import BrokenPromiseError
from planktide.grids.time import dates
from planktide.inputs.counts import FitInputs
from planktide.models.estimation.counts import checks, uncertainty
from planktide.models.estimation.counts.paths import Paths
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.result import fit
from planktide.result.fit import EstimateRow, FitDescription, ForecastScore, Rival
from planktide.workflows.fitting.diagnostics import doubts_about, verdicts
from planktide.workflows.fitting.handover import assumed_numbers, changing_means, plan_inputs

_DRAWN_TIMES = 300


def fitting(inputs: FitInputs) -> xr.Dataset:
    """Fit by multistart least squares, find profile-likelihood intervals, and test a forecast of the last counts."""
    fitted, intervals = uncertainty.estimate(inputs.squares)
    _check_found(fitted)
    forecast = checks.forecast(inputs.squares)
    description = _describe(inputs, fitted, intervals, forecast)
    return _dataset(inputs, fitted, intervals, forecast, description)


def _check_found(fitted: Estimate) -> None:
    name = fitted.squares.history.model.name
    if not fitted.multistart.minima:
        raise BrokenPromiseError(
            f"No fit was found in which every population of '{name}' stays finite and at or above zero. Check the "
            "units of the counts and of what is set, and give the free values bounds or a guess."
        )
    if not fitted.multistart.is_accurate:
        raise BrokenPromiseError(
            f"The best fit of '{name}' cannot be integrated accurately, even on "
            f"{fitted.squares.paths.substeps.sum():,} sub-steps. It is too stiff, or jumps. Bound its rates, or smooth "
            "any jump in its equations."
        )


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _describe(
    inputs: FitInputs, fitted: Estimate, intervals: np.ndarray, forecast: checks.Forecast | None
) -> FitDescription:
    history, counts, timing = fitted.squares.history, fitted.squares.counts, inputs.timing
    model, labels = history.model, [timing.labels[place] for place in inputs.places]
    columns = history.free, fitted.values.tolist(), fitted.standard_errors, intervals, verdicts(fitted, intervals)
    rows = [
        EstimateRow(
            name=name,
            estimate=value,
            standard_error=_finite(error),
            low=_finite(low),
            high=_finite(high),
            verdict=verdict,
            is_state=name in model.states,
            unit=model.inputs[name].unit,
            meaning=model.inputs[name].meaning,
        )
        for name, value, error, (low, high), verdict in zip(*columns, strict=True)
    ]
    score = forecast and ForecastScore(
        fitted_until=float(timing.shown(counts.times[forecast.first - 1])),
        held_out=" to ".join(dict.fromkeys([labels[forecast.first], labels[-1]])),
        times=len(labels) - forecast.first,
        error=forecast.error,
        persistence=forecast.persistence,
        mean=forecast.mean,
        has_skill=forecast.has_skill,
    )
    rivals = [
        Rival(
            sum_of_squares=rival.squares,
            values=dict(zip(history.free, fitted.squares.unknowns.values(rival.coordinates).tolist(), strict=True)),
        )
        for rival in fitted.rivals
    ]
    return FitDescription(
        model=model.name,
        declaration=inputs.declaration,
        noise=inputs.noise,
        counts=len(counts),
        period=f"{labels[0]} to {labels[-1]}",
        last=labels[-1],
        estimates=rows,
        assumed=assumed_numbers(history),
        changing=changing_means(history, counts.times[-1]),
        controls=inputs.controls,
        elapsed=float(counts.times[-1]),
        last_date=dates.label(timing.dates[inputs.places[-1]]) if timing.dates else None,
        time_label=timing.axis,
        sum_of_squares=fitted.best.squares,
        freedom=fitted.freedom,
        share_explained=checks.share_explained(counts, fitted.linearised[0]),
        residual_correlation=checks.correlation_of(counts, fitted.linearised[0])[0],
        forecast=score or None,
        rivals=rivals,
        starts=fitted.multistart.starts,
        confirmations=fitted.multistart.confirmations,
        substeps=int(fitted.squares.paths.substeps.sum()),
        doubts=doubts_about(fitted, rows),
        notes=inputs.provenance.description["notes"],
        warnings=inputs.provenance.description["warnings"],
    )


def _dataset(
    inputs: FitInputs,
    fitted: Estimate,
    intervals: np.ndarray,
    forecast: checks.Forecast | None,
    description: FitDescription,
) -> xr.Dataset:
    history, counts, timing = fitted.squares.history, fitted.squares.counts, inputs.timing
    model, end = history.model, counts.times[-1]
    times = (
        np.linspace(0, end, _DRAWN_TIMES)
        if model.continuous
        else np.arange(round(end / history.step) + 1) * history.step
    )
    sets = np.vstack([fitted.values, forecast.values if forecast else fitted.values, uncertainty.draws(fitted)]).T
    states = Paths(history, np.concatenate([times, counts.times]), fitted.squares.fineness).states_at(sets)
    drawn, at_counts = states[: len(times)], states[len(times) :]
    low, high = np.percentile(drawn[..., 2:], [5, 95], axis=-1)
    carried = plan_inputs(history, sets, at_counts[-1])
    values: dict[str, object] = {
        "estimate": fitted.values,
        "standard_error": fitted.standard_errors,
        "low": intervals[:, 0],
        "high": intervals[:, 1],
        "verdict": [row["verdict"] for row in description["estimates"]],
        "correlation": fitted.correlations,
        "sum_of_squares": fitted.best.squares,
        "noise": math.sqrt(fitted.variance),
        "count_time": timing.shown(counts.times[counts.when]),
        "count_state": [model.states[state] for state in counts.states],
        "counted": counts.values,
        "fitted": at_counts[counts.when, counts.states, 0],
        "residual": 0.0 - fitted.linearised[0],
        "path": drawn[..., 0],
        "path_low": low,
        "path_high": high,
        "forecast": drawn[..., 1] if forecast else np.full(low.shape, np.nan),
        "plan_from": [own[0] for own in carried.values()],
        "plan_draws": np.array(list(carried.values())).T[2:],
    }
    axes: dict[str, object] = {
        fit.PARAMETER: list(history.free),
        fit.OTHER: list(history.free),
        fit.TIME: timing.shown(times),
        fit.STATE: list(model.states),
        fit.INPUT: list(carried),
    }
    data = fit.fit_dataset(values, axes, description)
    data[fit.STATE].attrs["state_units"] = json.dumps([model.inputs[state].unit for state in model.states])
    return data
