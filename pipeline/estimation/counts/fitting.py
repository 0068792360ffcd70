"""Fit a model to counts, describe the fit, and publish it as a calibration."""

import json
import logging
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from planktide.errors import BrokenPromiseError, RunError
from planktide.estimation.counts.doubts import doubts_about, verdicts
from planktide.estimation.counts.handover import assumed_numbers, changing_means, plan_inputs
from planktide.estimation.counts.question import Question, Request, question_of
from planktide.execution.workspace.checkpoints import open_workspace
from planktide.execution.workspace.folder import check_free, check_nothing_is_lost, locked, publish
from planktide.grids.text import level_of
from planktide.grids.time import dates
from planktide.models.declaration.text_form import model_as_table
from planktide.models.estimation.counts import checks, uncertainty
from planktide.models.estimation.counts.paths import Paths
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.models.registry import BUILT_IN
from planktide.result import files, fit
from planktide.result.files import checksum
from planktide.result.fit import EstimateRow, FitDescription, ForecastScore, Rival

log = logging.getLogger(__name__)

WriteOutputs = Callable[[xr.Dataset, dict[str, str], Path], list[str]]  # from a fit and its inputs' checksums

_DRAWN_TIMES = 300


def fit_counts(request: Request) -> tuple[xr.Dataset, tuple[Path, ...]]:
    """The fit, and the files that it was made from."""
    question = question_of(request)
    for note in question.notes:
        log.log(level_of(note), "%s", note)
    for warning in question.warnings:
        log.warning("%s", warning)
    fitted, intervals = uncertainty.estimate(question.squares)
    _check_found(fitted)
    forecast = checks.forecast(question.squares)
    description = _describe(request, question, fitted, intervals, forecast)
    return _dataset(question, fitted, intervals, forecast, description), question.files


def carry_out_fit(request: Request, folder: Path, write_outputs: WriteOutputs) -> tuple[FitDescription, list[str]]:
    """Give the fit's description, and the names of the files in `folder`."""
    check_free(folder, request.scenario.overwrite, files.CALIBRATIONS)
    data, inputs = fit_counts(request)
    check_nothing_is_lost(folder, [files.ESTIMATES, files.FITTED_COUNTS, files.REPORT], inputs)
    checksums = {str(file): checksum(file) for file in inputs}
    try:
        with locked(folder):
            workspace = open_workspace(folder, ["fit"])
            stored = workspace.path / files.CALIBRATION
            # Text of varying length makes NetCDF's library crash, if a program opens the file twice.
            as_letters = {name: {"dtype": "S1"} for name, own in data.variables.items() if own.dtype.kind in "UO"}
            data.assign_attrs(input_checksums=json.dumps(checksums)).to_netcdf(
                stored, engine="netcdf4", encoding=as_letters
            )
            written = write_outputs(data, checksums, workspace.outputs)
            publish(workspace, stored, folder, inputs)
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror or error}. Put that right and run again.") from error
    return fit.description_of(data), written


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
    request: Request, question: Question, fitted: Estimate, intervals: np.ndarray, forecast: checks.Forecast | None
) -> FitDescription:
    history, counts, timing = fitted.squares.history, fitted.squares.counts, question.timing
    model, labels = history.model, [timing.labels[place] for place in question.places]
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
    is_built_in = isinstance(request.scenario.model, str) and request.scenario.model in BUILT_IN
    return FitDescription(
        model=model.name,
        declaration=None if is_built_in and not request.scenario.order else model_as_table(model),
        noise=request.noise,
        counts=len(counts),
        period=f"{labels[0]} to {labels[-1]}",
        last=labels[-1],
        estimates=rows,
        assumed=assumed_numbers(history),
        changing=changing_means(history, counts.times[-1]),
        controls=question.controls,
        elapsed=float(counts.times[-1]),
        last_date=dates.label(timing.dates[question.places[-1]]) if timing.dates else None,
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
        notes=question.notes,
        warnings=question.warnings,
    )


def _dataset(
    question: Question,
    fitted: Estimate,
    intervals: np.ndarray,
    forecast: checks.Forecast | None,
    description: FitDescription,
) -> xr.Dataset:
    history, counts, timing = fitted.squares.history, fitted.squares.counts, question.timing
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
