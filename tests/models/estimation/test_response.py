"""The fit of a river share, and its claim of skill."""

import numpy as np
import pytest
from rivers import reacting, wandering

from planktide.models.estimation.evidence import skill_of
from planktide.models.estimation.response import Forcing, fit_response

YEARS, CELLS = 16, 100
MONTHS = 12 * YEARS


def bays(share, seed=0, trend=0.0):
    """Independent ones, whose noise lasts some months, as weather's does."""
    random, drift = np.random.default_rng(seed), trend * np.linspace(1, -1, MONTHS)[:, None]
    loads, noise = (np.column_stack([wandering(random, MONTHS, size) for _ in range(CELLS)]) for size in (0.5, 0.2))
    ratios = np.exp(loads + drift)
    ratios /= ratios.mean(axis=0)
    return 5 * reacting(1 + share * (ratios - 1)) * np.exp(noise + drift / 2), ratios


def fitted(series, ratios):
    return fit_response(
        series, 1, np.ones(MONTHS, bool), Forcing(ratios, None, np.full(CELLS, 0.35), np.full(CELLS, 0.95))
    )


def claims(response):
    by_cell = zip(response.observed.T, response.predicted.T, response.usual.T, strict=True)
    return sum(skill_of(*own, np.arange(MONTHS) // 12).is_shown for own in by_cell)


def test_a_known_share_is_found_with_a_fair_error():
    response = fitted(*bays(0.5))
    assert response.share.mean() == pytest.approx(0.5, abs=0.06)
    assert response.error.mean() == pytest.approx(response.share.std(), rel=0.35)
    assert claims(response) >= 80


@pytest.mark.parametrize("case", ["noise", "shifted", "a trend in both"])
def test_skill_vanishes(case):
    series, ratios = bays(0.5 if case == "shifted" else 0.0, trend=0.6 * (case == "a trend in both"))
    assert claims(fitted(series, np.roll(ratios, 36, axis=0) if case == "shifted" else ratios)) <= 5


def test_no_year_leaks_into_its_own_prediction():
    series, ratios = bays(0.5)
    changed, year = series.copy(), slice(60, 72)
    changed[year] *= np.exp(np.random.default_rng(1).normal(1, 1, (12, CELLS)))
    before, after = fitted(series, ratios), fitted(changed, ratios)
    assert np.array_equal(before.predicted[year], after.predicted[year])
    assert np.array_equal(before.usual[year], after.usual[year])
    assert not np.allclose(before.predicted[:12], after.predicted[:12])
