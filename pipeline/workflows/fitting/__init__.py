"""Fitting: a model's parameters and starting states from counts of its populations, with their uncertainty."""

import json

import numpy as np
import xarray as xr

from planktide.grids.time import dates
from planktide.inputs.counts import FitInputs
from planktide.models.estimation.counts import checks
from planktide.models.estimation.counts.carried import assumed_numbers, changing_means, plan_inputs
from planktide.result import fit
from planktide.result.fit import FitDescription, ForecastScore
from planktide.workflows.fitting.findings import Findings
from planktide.workflows.fitting.least_squares import least_squares_fit
from planktide.workflows.fitting.state_space import state_space_fit


def fitting(inputs: FitInputs) -> xr.Dataset:
    """Fit a state-space model or, with no process noise, by least squares; and test a forecast of the last counts."""
    squares, noise = inputs.squares, inputs.process_noise
    found = least_squares_fit(squares) if noise == 0 else state_space_fit(squares, noise)
    return _dataset(inputs, found, _describe(inputs, found))


def _describe(inputs: FitInputs, found: Findings) -> FitDescription:
    history, counts, timing, forecast = inputs.squares.history, inputs.squares.counts, inputs.timing, found.forecast
    labels = [timing.labels[place] for place in inputs.places]
    score = forecast and ForecastScore(
        fitted_until=float(timing.shown(counts.times[forecast.first - 1])),
        held_out=" to ".join(dict.fromkeys([labels[forecast.first], labels[-1]])),
        times=len(labels) - forecast.first,
        error=forecast.error,
        persistence=forecast.persistence,
        mean=forecast.mean,
        has_skill=forecast.has_skill,
    )
    description = FitDescription(
        model=history.model.name,
        declaration=inputs.declaration,
        noise=inputs.noise,
        counts=len(counts),
        period=f"{labels[0]} to {labels[-1]}",
        last=labels[-1],
        counted_after=inputs.counted_after,
        estimates=found.rows,
        assumed=assumed_numbers(history),
        changing=changing_means(history, counts.times[-1]),
        controls=inputs.controls,
        elapsed=float(counts.times[-1]),
        last_date=dates.label(timing.dates[inputs.places[-1]]) if timing.dates else None,
        last_zeros=[
            state
            for position, state in enumerate(history.model.states)
            if counts.are_limits[counts.states == position][-1:].any()
        ],
        time_label=timing.axis,
        sum_of_squares=float(found.residual @ found.residual),
        freedom=found.freedom,
        share_explained=found.share_explained,
        residual_correlation=checks.correlation_of(counts, found.residual)[0],
        forecast=score or None,
        rivals=found.rivals,
        starts=found.multistart.starts,
        confirmations=found.multistart.confirmations,
        substeps=int(found.multistart.squares.paths.substeps.sum()),
        doubts=found.doubts,
        notes=inputs.provenance.description["notes"],
        warnings=inputs.provenance.description["warnings"],
    )
    if found.sampling:
        description["sampling"] = found.sampling
    return description


def _dataset(inputs: FitInputs, found: Findings, description: FitDescription) -> xr.Dataset:
    history, counts, timing = inputs.squares.history, inputs.squares.counts, inputs.timing
    model, carried = history.model, plan_inputs(history, found.unknowns, found.last_states)
    values: dict[str, object] = {
        "estimate": found.unknowns[:, 0],
        "standard_error": found.standard_error,
        "low": found.intervals[:, 0],
        "high": found.intervals[:, 1],
        "verdict": [row["verdict"] for row in found.rows],
        "correlation": found.correlation,
        "sum_of_squares": description["sum_of_squares"],
        "noise": found.noise,
        "process_noise": found.process_noise[0],
        "count_time": timing.shown(counts.times[counts.when]),
        "count_state": [model.states[state] for state in counts.states],
        "counted": counts.values,
        "fitted": found.fitted,
        "residual": found.residual,
        "path": found.path,
        "path_low": found.band[0],
        "path_high": found.band[1],
        "forecast": found.forecast.states_at(found.times) if found.forecast else np.full(found.path.shape, np.nan),
        "plan_from": [own[0] for own in carried.values()],
        "plan_draws": np.array(list(carried.values())).T[1:],
        "process_noise_draws": found.process_noise[1:],
    }
    axes: dict[str, object] = {
        fit.PARAMETER: list(history.free),
        fit.OTHER: list(history.free),
        fit.TIME: timing.shown(found.times),
        fit.STATE: list(model.states),
        fit.INPUT: list(carried),
    }
    data = fit.fit_dataset(values, axes, description)
    data[fit.STATE].attrs["state_units"] = json.dumps([model.inputs[state].unit for state in model.states])
    return data
