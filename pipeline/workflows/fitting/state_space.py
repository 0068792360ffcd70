"""The fit with process noise: the sampled posterior of a state-space model, and its filtered states."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from planktide.models.estimation.counts import checks
from planktide.models.estimation.counts.filtering import Filter
from planktide.models.estimation.counts.posterior import CONVERGED, DRAWS, MOST_STEPS, Posterior, Sample, sample
from planktide.models.estimation.counts.search import Multistart, best_fits
from planktide.models.estimation.counts.squares import Counts, Minimum, Squares
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.result.fit import BARELY_FIXED, FIXED, GIVEN, EstimateRow, Sampling
from planktide.workflows.fitting.diagnostics import doubts_about_sample, verdicts
from planktide.workflows.fitting.findings import Findings, estimate_rows, no_fit, too_stiff

_AT_ONCE = 256  # draws that are filtered together; the first so many give the path's band
_INTEGRATED = 0.05  # by how much finer sub-steps may change a typical draw's log-likelihood
_FINENESSES = (1, 8, 64)  # times the usual sub-steps
_STEPS_FOR_A_MEDIAN = 200
_TOO_FAST = (
    "The counts allow rates that are too fast to integrate accurately, so the sampling has not converged, and the "
    "intervals and any chance may be wrong. Give the rates upper bounds."
)


def state_space_fit(squares: Squares, process_noise: float | None) -> Findings:
    """`process_noise` is None if it is to be estimated."""
    (found, is_accurate), counts = _accurate_sample(best_fits(squares), process_noise), squares.counts
    unknowns, process, error = found.draws
    centre = found.filtered(found.centre)
    random = np.random.default_rng(0)
    some, times = found.filtered(found.draws.at(slice(_AT_ONCE))), found.posterior.filter.paths.edges
    band = np.stack([np.percentile(some.drawn(random, time), [5, 95], axis=-1) for time in range(len(times))], axis=1)
    parts = (found.draws.at(slice(first, first + _AT_ONCE)) for first in range(0, DRAWS, _AT_ONCE))
    last_states = np.hstack([found.filtered(part).drawn(random, -1) for part in parts])

    values, intervals = found.centre.unknowns[:, 0], np.percentile(unknowns, [5, 95], axis=1).T
    is_unfixed, has_no_effect = _what_no_count_shows(found, intervals)
    errors = np.where(is_unfixed, np.inf, np.diff(np.percentile(unknowns, [15.87, 84.13], axis=1), axis=0)[0] / 2)
    with np.errstate(all="ignore"):
        correlation = np.where(is_unfixed | is_unfixed[:, None], np.nan, np.corrcoef(unknowns))
    judged = verdicts(values, intervals, squares.unknowns, is_unfixed, np.zeros(len(values), bool))
    rows = estimate_rows(squares.history, values, errors, intervals, judged)

    innovations = centre.innovations[:, 0]
    residual = np.where(counts.are_limits, innovations.clip(max=0), innovations)
    scales = dict(zip(squares.history.free, found.posterior.prior_scales.tolist(), strict=True))
    doubts = list(doubts_about_sample(found, rows, residual, has_no_effect, correlation))
    return Findings(
        multistart=found.posterior.multistart,
        rows=rows,
        standard_error=errors,
        intervals=intervals,
        correlation=correlation,
        noise=float(np.median(error)),
        fitted=counts.detected * np.exp(-innovations) if counts.in_logarithms else counts.values - innovations,
        residual=residual,
        freedom=max(int((~counts.are_limits).sum()) - len(values), 1),
        times=times,
        path=centre.means[..., 0],
        band=band,
        forecast=checks.forecast(squares, partial(_forecaster, process_noise)),
        unknowns=np.hstack([found.centre.unknowns, unknowns]),
        last_states=np.hstack([np.median(last_states, axis=1, keepdims=True), last_states]),
        process_noise=np.append(np.median(process), process),
        doubts=doubts if is_accurate else [_TOO_FAST, *doubts],
        sampling=Sampling(
            process_noise=_noise_row("process noise", process, "good and bad years", process_noise is not None),
            observation_error=_noise_row("observation error", error, "error of a count"),
            open_ended={name: scale for name, scale in scales.items() if scale < np.inf},
            walkers=found.walkers,
            steps=found.steps,
            r_hat=found.r_hat,
            converged=is_accurate and found.r_hat <= CONVERGED,
        ),
    )


def _accurate_sample(multistart: Multistart, process_noise: float | None) -> tuple[Sample, bool]:
    """Also gives whether an ODE's sub-steps were fine enough. A likelihood needs far fewer than least squares does."""
    found, is_accurate = None, False
    for fineness in _FINENESSES if multistart.squares.history.model.continuous else _FINENESSES[:1]:
        squares = replace(multistart.squares, fineness=fineness)
        posterior = Posterior(multistart._replace(squares=squares), Filter(squares), process_noise)
        if found := sample(posterior, MOST_STEPS // math.isqrt(fineness)):
            draws = found.draws.at(slice(_AT_ONCE))
            change = Filter(squares.finer()).of(*draws).log_likelihood - found.filtered(draws).log_likelihood
            if is_accurate := bool(np.mean(abs(change) <= _INTEGRATED) >= 0.9):
                break
    if not found:
        raise no_fit(squares.history)
    if not (is_accurate or multistart.is_accurate):
        raise too_stiff(found.posterior.multistart)
    return found, is_accurate


def _what_no_count_shows(found: Sample, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns that others can undo or that have no effect, so that only the prior holds them; and the latter."""
    squares, values = found.posterior.squares, found.centre.unknowns[:, 0]
    at_the_centre = [Minimum(np.inf, squares.unknowns.coordinates(values))]
    linearised = Estimate(found.posterior.multistart._replace(squares=squares, minima=at_the_centre))
    is_wide = np.diff(intervals)[:, 0] > abs(values) / 2  # in a chaotic path, all unknowns seem to undo each other
    return linearised.is_unfixed & is_wide, linearised.has_no_effect & is_wide


def _noise_row(name: str, draws: np.ndarray, meaning: str, is_given: bool = False) -> EstimateRow:
    low, below, median, above, high = np.percentile(draws, [5, 15.87, 50, 84.13, 95]).tolist()
    return EstimateRow(
        name=name,
        estimate=median,
        standard_error=(above - below) / 2,
        low=low,
        high=high,
        verdict=GIVEN if is_given else FIXED if high - low < median else BARELY_FIXED,
        is_state=False,
        unit="1",
        meaning=f"{meaning}, as a standard deviation",
    )


def _forecaster(
    process_noise: float | None, squares: Squares, earlier: Counts
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The median path, onward from the state as it was filtered at the last `earlier` count."""
    multistart = best_fits(replace(squares, counts=earlier))
    whole = replace(multistart.squares, counts=squares.counts, fineness=min(multistart.squares.fineness, 8))
    posterior = Posterior(multistart._replace(squares=whole), Filter(whole, earlier), process_noise)
    if not (found := sample(posterior, _STEPS_FOR_A_MEDIAN)):
        return None
    means = found.filtered(found.draws.at(slice(_AT_ONCE))).means
    edges, by_state = found.posterior.filter.paths.edges, np.median(np.nan_to_num(means).clip(0), axis=-1).T
    return lambda times: np.column_stack([np.interp(times, edges, path) for path in by_state])
