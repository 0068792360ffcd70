"""The fit with no process noise: multistart least squares, with profile-likelihood intervals."""

import math

import numpy as np

from planktide.models.estimation.counts import checks, uncertainty
from planktide.models.estimation.counts.paths import Paths
from planktide.models.estimation.counts.squares import Squares
from planktide.result.fit import Rival
from planktide.workflows.fitting.diagnostics import doubts_about, verdicts
from planktide.workflows.fitting.findings import Findings, estimate_rows, no_fit, too_stiff

_DRAWN_TIMES = 300


def least_squares_fit(squares: Squares) -> Findings:
    history, counts = squares.history, squares.counts
    fitted, intervals = uncertainty.estimate(squares)
    if not fitted.multistart.minima:
        raise no_fit(history)
    if not fitted.multistart.is_accurate:
        raise too_stiff(fitted.multistart)

    end, unknowns = counts.times[-1], fitted.squares.unknowns
    steps = np.arange(round(end / history.step) + 1) * history.step
    times = np.linspace(0, end, _DRAWN_TIMES) if history.model.continuous else steps
    sets = np.vstack([fitted.values, uncertainty.draws(fitted)]).T
    states = Paths(history, np.concatenate([times, counts.times]), fitted.squares.fineness).states_at(sets)
    drawn, at_counts = states[: len(times)], states[len(times) :]
    found = verdicts(fitted.values, intervals, unknowns, fitted.is_unfixed, fitted.on_a_bound)
    rows = estimate_rows(history, fitted.values, fitted.standard_errors, intervals, found)
    rivals = [
        Rival(
            sum_of_squares=rival.squares,
            values=dict(zip(history.free, unknowns.values(rival.coordinates).tolist(), strict=True)),
        )
        for rival in fitted.rivals
    ]
    return Findings(
        multistart=fitted.multistart,
        rows=rows,
        standard_error=fitted.standard_errors,
        intervals=intervals,
        correlation=fitted.correlations,
        noise=math.sqrt(fitted.variance),
        fitted=at_counts[counts.when, counts.states, 0],
        residual=0.0 - fitted.linearised[0],
        freedom=fitted.freedom,
        times=times,
        path=drawn[..., 0],
        band=np.percentile(drawn[..., 1:], [5, 95], axis=-1),
        forecast=checks.forecast(squares),
        unknowns=sets,
        last_states=at_counts[-1],
        process_noise=np.zeros(sets.shape[1]),
        doubts=doubts_about(fitted, rows),
        share_explained=checks.share_explained(counts, fitted.linearised[0]),
        rivals=rivals,
    )
