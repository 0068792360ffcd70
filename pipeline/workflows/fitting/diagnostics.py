"""A fit's diagnostics, in words: poor matches, patterns in residuals, and parameters that are not identifiable."""

from collections.abc import Iterator, Sequence

import numpy as np

from planktide.grids.text import listing
from planktide.models.estimation.counts import checks
from planktide.models.estimation.counts.posterior import CONVERGED, Sample
from planktide.models.estimation.counts.squares import Counts, Unknowns
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.result.fit import BARELY_FIXED, FIXED, NOT_FIXED, ON_A_BOUND, EstimateRow

_WIDE = 2  # an interval that is so many times the estimate barely fixes it
_MOST_OF_IT = 0.75  # and so does one that spans this share of its bounds
_NEXT_TO_ZERO = 0.02  # and one that comes within this share of the estimate from zero
_INSEPARABLE = 0.5  # the width of the interval of process noise's share in the variance
_ERRATIC = 0.6  # a process noise
_NEXT_TO_NO_NOISE = 1e-4
_TIED = 0.98  # a correlation
_POOR = 0.1  # of the variance explained
_ROUNDING = 1e4  # times what counts as rounding: residuals below it have no pattern to speak of


def verdicts(
    values: np.ndarray, intervals: np.ndarray, unknowns: Unknowns, is_unfixed: np.ndarray, on_a_bound: np.ndarray
) -> list[str]:
    """An interval that reaches zero does not even say whether a value has any effect."""
    widths = np.diff(intervals)[:, 0]
    nearest = (intervals * np.sign(values)[:, None]).min(axis=1)
    is_wide = ~(widths <= _WIDE * abs(values)) | (widths > _MOST_OF_IT * (unknowns.high - unknowns.low))
    is_wide |= nearest < _NEXT_TO_ZERO * abs(values)
    return list(np.select([is_unfixed, on_a_bound, is_wide], [NOT_FIXED, ON_A_BOUND, BARELY_FIXED], FIXED).tolist())


def doubts_about(fitted: Estimate, rows: Sequence[EstimateRow]) -> list[str]:
    """Of a fit by least squares."""
    of_the_estimates = _of_the_estimates(rows, fitted.squares.unknowns, fitted.has_no_effect, fitted.correlations)
    return [*_of_the_match(fitted), *of_the_estimates, *_of_the_search(fitted, rows)]


def doubts_about_sample(
    found: Sample,
    rows: Sequence[EstimateRow],
    residuals: np.ndarray,
    has_no_effect: np.ndarray,
    correlations: np.ndarray,
) -> Iterator[str]:
    """Of a fit with process noise."""
    posterior, (_, process, error) = found.posterior, found.draws
    counts, model = posterior.filter.counts, posterior.squares.history.model
    if found.r_hat > CONVERGED:
        yield (
            f"The sampling has not converged after {found.steps:,} steps (R-hat {found.r_hat:.2f}), so the intervals "
            "and any chance may be wrong. Give the free values bounds, or free fewer of them."
        )
    between_counts = np.median(np.diff(counts.times)) / (1 if model.continuous else posterior.squares.history.step)
    variance = process**2 * between_counts
    low, high = np.percentile(variance / (variance + (error / posterior.error_scale) ** 2), [5, 95])
    is_noisy = np.median(error) > _NEXT_TO_NO_NOISE * posterior.error_scale
    if posterior.process_noise is None and is_noisy and high - low > _INSEPARABLE:
        yield (
            f"The counts cannot separate process noise from observation error: from {low:.0%} to {high:.0%} of the "
            "variance may be process noise. The intervals and a plan's chance allow for that. Repeated counts at one "
            "time would settle it."
        )
    if np.median(variance) > _ERRATIC**2:
        yield (
            f"The process noise is a factor of {np.exp(np.sqrt(np.median(variance))):.1f} from one count to the next, "
            "so the model's equations say little of these counts. Check its units, and what is free."
        )
    memory, is_beyond_chance = checks.correlation_of(counts, residuals)
    if is_noisy and is_beyond_chance:
        yield (
            f"Each residual is correlated with the next ({memory:.2f}), so good and bad years come in runs, or the "
            "model lacks something. The fit takes years as independent, so a plan's true risk is higher than it says."
        )
    yield from _of_unequal_noise(counts, residuals, model.states) if is_noisy else ()
    yield from _of_the_estimates(rows, posterior.squares.unknowns, has_no_effect, correlations)


def _called(row: EstimateRow) -> str:
    return f"the starting {row['name']}" if row["is_state"] else row["name"]


def _range(row: EstimateRow) -> str:
    low, high = row["low"], row["high"]
    digits = next((digits for digits in range(2, 9) if _rounded(low, digits) != _rounded(high, digits)), 2)
    least, most = _rounded(low, digits), _rounded(high, digits)
    if least and most:
        return f"{least} to {most}"
    return f"{least} or more" if least else f"{most} or less" if most else "any value"


def _rounded(value: float | None, digits: int) -> str:
    return "" if value is None else f"{float(f'{value:.{digits}g}'):.9g}"


def _of_the_match(fitted: Estimate) -> Iterator[str]:
    counts, residuals, states = fitted.squares.counts, fitted.linearised[0], fitted.squares.history.model.states
    if fitted.best.squares <= _ROUNDING * fitted.squares.rounding:
        return
    if (share := checks.share_explained(counts, residuals)) is not None and share < _POOR:
        yield (
            "The fitted path follows the counts no better than each state's own mean does, or hardly better. Either "
            "they show no change beyond noise, or the model cannot follow them: check its units, and what is free."
        )
    memory, is_beyond_chance = checks.correlation_of(counts, residuals)
    if is_beyond_chance:
        yield (
            f"Each residual is correlated with the next ({memory:.2f}), as happens when a population is pushed about "
            "by what the model lacks. So the standard errors, intervals and ranges are too small, by a factor of "
            f"about {np.sqrt((1 + memory) / (1 - memory)):.1f} or more. Drop --process-noise 0 to allow for that."
        )
    yield from _of_unequal_noise(counts, residuals, states)


def _of_unequal_noise(counts: Counts, residuals: np.ndarray, states: Sequence[str]) -> Iterator[str]:
    if unequal := checks.unequal_noise(counts, residuals):
        noisy, quiet, ratio = unequal
        advice = "" if counts.in_logarithms else " Lognormal noise suits populations of different sizes."
        yield (
            f"The residuals of {states[noisy]} are {ratio:,.0f} times those of {states[quiet]}, but the fit takes one "
            f"noise for all. So it heeds {states[quiet]} too little, and its standard errors are unreliable.{advice}"
        )


def _of_the_estimates(
    rows: Sequence[EstimateRow], unknowns: Unknowns, has_no_effect: np.ndarray, correlations: np.ndarray
) -> Iterator[str]:
    if idle := [_called(row) for row, no_effect in zip(rows, has_no_effect, strict=True) if no_effect]:
        them = "them" if len(idle) > 1 else "it"
        yield f"The counts say nothing of {listing(idle, None)}: no counted state changes with {them}."
    is_tied = np.array([row["verdict"] == NOT_FIXED for row in rows]) & ~has_no_effect
    if tied := [_called(row) for row, own in zip(rows, is_tied, strict=True) if own]:
        yield (
            f"The counts cannot fix {listing(tied, None)} apart, but only in combination: a change in one "
            "can be undone by the others. Set one of them from other knowledge, and fit again."
        )
    if barely := [f"{_called(row)} ({_range(row)})" for row in rows if row["verdict"] == BARELY_FIXED]:
        yield f"Barely fixed by the counts, with the values that fit nearly as well: {listing(barely, None)}."
    for row, low in zip(rows, unknowns.low, strict=True):
        if row["verdict"] == ON_A_BOUND:
            yield (
                f"The estimate of {_called(row)} lies on its {'lower' if row['estimate'] == low else 'upper'} bound, "
                f"{row['estimate']:.3g}, so it has no standard error. The counts allow {_range(row)}, and may favour a "
                "value beyond the bound."
            )
    pairs = [
        f"{_called(rows[first])} with {_called(rows[second])} ({correlations[first, second]:+.3f})"
        for first, second in zip(*np.nonzero(np.triu(abs(correlations) > _TIED, 1)), strict=True)
    ]
    if pairs:
        more = f", among {len(pairs)} such pairs" if len(pairs) > 4 else ""
        yield (
            "Some estimates are fixed far better in combination than alone, being correlated: "
            f"{listing(pairs[:4])}{more}."
        )


def _of_the_search(fitted: Estimate, rows: Sequence[EstimateRow]) -> Iterator[str]:
    found, best = fitted.multistart, fitted.best
    for rival in fitted.rivals:
        values = fitted.squares.unknowns.values(rival.coordinates)
        gaps = abs(rival.coordinates - best.coordinates)
        changed = [f"{_called(rows[at])} {values[at]:.3g}" for at in np.argsort(-gaps)[:3] if gaps[at] > 0.04]
        yield (
            f"A different fit is nearly as good, with a sum of squares of {rival.squares:.5g} against "
            f"{best.squares:.5g}. It has {listing(changed)}. The standard errors cover only the best fit's own "
            "neighbourhood."
        )
    if found.impossible < best.squares - fitted.allowance:
        yield (
            f"A closer fit, with a sum of squares of {found.impossible:.5g}, takes a population below zero or cannot "
            "be integrated, and was set aside. Give bounds to the free values, or change the model so that it stays "
            "positive."
        )
    if np.isfinite(fitted.squares.unknowns.reach).any():
        yield (
            "The fit improves a little without end as some values grow far beyond their guesses, so the search was "
            "kept near those. Bounds from other knowledge would settle it."
        )
    if found.confirmations < 2:
        yield (
            f"Only one of {found.starts} searches ended at this fit, so a better one may exist. A guess that is set, "
            "or narrower bounds, would help."
        )
    if not fitted.has_settled and all(row["verdict"] == FIXED for row in rows):
        yield "The search ended where the sum of squares is not level, as at a corner. Its standard errors are rough."
