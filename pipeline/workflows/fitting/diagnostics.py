"""A fit's diagnostics, in words: poor matches, patterns in residuals, and parameters that are not identifiable."""

from collections.abc import Iterator, Sequence

import numpy as np

from planktide.models.estimation.counts import checks
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.result.fit import BARELY_FIXED, FIXED, NOT_FIXED, ON_A_BOUND, EstimateRow

_WIDE = 2  # an interval that is so many times the estimate barely fixes it
_NEARLY_ALL = 0.9  # and so does one that spans this share of its bounds
_TIED = 0.98  # a correlation
_POOR = 0.1  # of the variance explained
_ROUNDING = 1e4  # times what counts as rounding: residuals below it have no pattern to speak of


def verdicts(fitted: Estimate, intervals: np.ndarray) -> list[str]:
    is_wide = ~(np.diff(intervals)[:, 0] <= _WIDE * abs(fitted.values))
    is_wide |= np.diff(intervals)[:, 0] > _NEARLY_ALL * (fitted.squares.unknowns.high - fitted.squares.unknowns.low)
    tests = [fitted.is_unfixed, fitted.on_a_bound, is_wide]
    return list(np.select(tests, [NOT_FIXED, ON_A_BOUND, BARELY_FIXED], FIXED).tolist())


def doubts_about(fitted: Estimate, rows: Sequence[EstimateRow]) -> list[str]:
    return [*_of_the_match(fitted), *_of_the_estimates(fitted, rows), *_of_the_search(fitted, rows)]


def _called(row: EstimateRow) -> str:
    return f"the starting {row['name']}" if row["is_state"] else row["name"]


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _range(row: EstimateRow) -> str:
    low, high = row["low"], row["high"]
    if low is None or high is None:
        return "any value" if low is high else f"{low:.2g} or more" if high is None else f"{high:.2g} or less"
    digits = next((digits for digits in range(2, 9) if f"{low:.{digits}g}" != f"{high:.{digits}g}"), 2)
    return f"{low:.{digits}g} to {high:.{digits}g}"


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
            f"about {np.sqrt((1 + memory) / (1 - memory)):.1f} or more."
        )
    if unequal := checks.unequal_noise(counts, residuals):
        noisy, quiet, ratio = unequal
        yield (
            f"The residuals of {states[noisy]} are {ratio:,.0f} times those of {states[quiet]}, but the fit takes one "
            f"noise for all. So it heeds {states[quiet]} too little, and its standard errors are unreliable."
            + " Lognormal noise suits populations of different sizes."
            * (not counts.in_logarithms)
        )


def _of_the_estimates(fitted: Estimate, rows: Sequence[EstimateRow]) -> Iterator[str]:
    if idle := [_called(row) for row, no_effect in zip(rows, fitted.has_no_effect, strict=True) if no_effect]:
        yield (
            f"The counts say nothing of {_joined(idle)}: no counted state changes with {'them' if idle[1:] else 'it'}."
        )
    is_tied = fitted.is_unfixed & ~fitted.has_no_effect
    if tied := [_called(row) for row, own in zip(rows, is_tied, strict=True) if own]:
        yield (
            f"The counts cannot fix {_joined(tied)} apart, but only in combination: a change in one can be undone by "
            "the others. Set one of them from other knowledge, and fit again."
        )
    if barely := [f"{_called(row)} ({_range(row)})" for row in rows if row["verdict"] == BARELY_FIXED]:
        yield f"Barely fixed by the counts, with the values that fit nearly as well: {_joined(barely)}."
    unknowns = fitted.squares.unknowns
    for row, low in zip(rows, unknowns.low, strict=True):
        if row["verdict"] == ON_A_BOUND:
            yield (
                f"The estimate of {_called(row)} lies on its {'lower' if row['estimate'] == low else 'upper'} bound, "
                f"{row['estimate']:.3g}, so it has no standard error. The counts allow {_range(row)}, and may favour a "
                "value beyond the bound."
            )
    pairs = [
        f"{_called(rows[first])} with {_called(rows[second])} ({fitted.correlations[first, second]:+.3f})"
        for first, second in zip(*np.nonzero(np.triu(abs(fitted.correlations) > _TIED, 1)), strict=True)
    ]
    if pairs:
        more = f", among {len(pairs)} such pairs" * (len(pairs) > 4)
        yield (
            "Some estimates are fixed far better in combination than alone, being correlated: "
            f"{_joined(pairs[:4])}{more}."
        )


def _of_the_search(fitted: Estimate, rows: Sequence[EstimateRow]) -> Iterator[str]:
    found, best = fitted.multistart, fitted.best
    for rival in fitted.rivals:
        values, gaps = fitted.squares.unknowns.values(rival.coordinates), abs(rival.coordinates - best.coordinates)
        changed = [f"{_called(rows[at])} {values[at]:.3g}" for at in np.argsort(-gaps)[:3] if gaps[at] > 0.04]
        yield (
            f"A different fit is nearly as good, with a sum of squares of {rival.squares:.5g} against "
            f"{best.squares:.5g}. It has {_joined(changed)}. The standard errors cover only the best fit's own "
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
