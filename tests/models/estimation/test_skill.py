"""Skill is claimed where there is memory, and no more often than its level where there is none."""

import numpy as np
import pytest

from planktide.models.estimation import LEVEL
from planktide.models.estimation.hindcast import hindcast
from planktide.models.estimation.skill import bootstrapped_sum, log_error_ratio


def sea(seed, months=72, cells=40, memory=0.0, shared=0.0, cloud=0.2):
    """Synthetic chlorophyll. `shared` is the part of its variance that all cells have in common."""
    random = np.random.default_rng(seed)
    noise = (1 - shared) ** 0.5 * random.normal(size=(months, cells)) + shared**0.5 * random.normal(size=(months, 1))
    for month in range(1, months):
        noise[month] = memory * noise[month - 1] + (1 - memory**2) ** 0.5 * noise[month]
    season = 0.6 * np.cos(2 * np.pi * np.arange(months) / 12)[:, None]
    return np.where(random.random(noise.shape) < cloud, np.nan, np.exp(season + 0.3 * noise))


def with_trend(seed):
    return sea(seed) * np.exp(np.linspace(0, seed / 50, 72))[:, None]


def with_shift(seed):
    return sea(seed) * np.where(np.arange(72) < 20 + seed % 48, 1, 1.2 + seed % 5 / 3)[:, None]


def scrambled(seed):
    """A sea with memory, whose years are shuffled within each calendar month."""
    order = np.random.default_rng(seed).permuted(np.arange(72).reshape(6, 12), axis=0).ravel()
    return sea(seed, memory=0.6, shared=0.3)[order]


WITHOUT_MEMORY = {
    "independent cells": (lambda seed: sea(seed, cells=200), 36),
    "cells that vary together": (lambda seed: sea(seed, months=120, shared=0.8), 36),
    "one cell": (lambda seed: sea(seed, months=120, cells=1, cloud=0), 36),
    "three years": (lambda seed: sea(seed, months=36, cells=200, cloud=0), 12),
    "a trend": (with_trend, 36),
    "a shift of level": (with_shift, 36),
    "scrambled": (scrambled, 36),
}


@pytest.mark.parametrize("kind", WITHOUT_MEMORY)
def test_in_a_hundred_series_without_memory_skill_is_claimed_no_more_often_than_its_level(kind):
    series, held_out = WITHOUT_MEMORY[kind]
    tested = [hindcast(series(seed), 1, held_out) for seed in range(100)]
    assert np.mean([one.scores.skilful_leads() > 0 for one in tested]) <= LEVEL
    p_values = np.concatenate([one.p_value for one in tested])
    assert np.mean(p_values[~np.isnan(p_values)] <= LEVEL) <= LEVEL


@pytest.mark.quick
def test_real_memory_is_found_and_not_beyond_its_reach():
    leads = [
        hindcast(sea(seed, months=120, memory=0.5, shared=0.3), 1, 36).scores.skilful_leads() for seed in range(20)
    ]
    assert (np.count_nonzero(leads) >= 18, max(leads) <= 6) == (True, True)


def test_a_trend_does_not_lengthen_the_reach_of_real_memory():
    trend = np.exp(np.linspace(0, 1.5, 120))[:, None]
    scores = hindcast(sea(0, months=120, memory=0.5) * trend, 1, 36).scores
    assert (scores.log_ratio("model", "baseline").p_below_zero()[:6] <= LEVEL).all()
    assert scores.skilful_leads() == 1


def test_the_cells_with_memory_are_those_that_are_marked():
    series = np.hstack([sea(0, months=240, cells=100, memory=0.8, cloud=0), sea(1, months=240, cells=100, cloud=0)])
    passing = hindcast(series, 1, 36).p_value <= LEVEL
    assert (passing[:100].mean() > 0.4, passing[100:].mean() <= LEVEL) == (True, True)


def test_copies_of_a_cell_are_no_further_evidence():
    one = sea(0, cells=1, memory=0.5, cloud=0)
    alone, copied = (hindcast(series, 1, 36).scores for series in (one, np.tile(one, 50)))
    assert np.array(copied.log_ratio("model", "baseline")) == pytest.approx(
        np.array(alone.log_ratio("model", "baseline"))
    )
    assert copied.p_of_memory() == pytest.approx(alone.p_of_memory())


@pytest.mark.quick
def test_the_standard_error_is_that_of_drawing_blocks():
    random = np.random.default_rng(0)
    own, rival = random.uniform(1, 2, (2, 36)) + np.sin(np.arange(36) / 3) * [[0.5], [0]]
    months = (random.integers(36, size=(20_000, 6, 1)) + np.arange(6)).reshape(-1, 36) % 36
    drawn = np.log(own[months].sum(axis=1) / rival[months].sum(axis=1)) / 2
    estimate = log_error_ratio(own, rival, np.ones(36))
    assert (estimate.value, estimate.freedom) == pytest.approx((np.log(own.sum() / rival.sum()) / 2, 5))
    assert estimate.standard_error == pytest.approx(drawn.std() * (6 / 5) ** 0.5, rel=0.03)


@pytest.mark.quick
@pytest.mark.parametrize("memory", [0, 0.3])
def test_intervals_from_36_months_hold_the_truth_at_least_as_often_as_they_say(memory):
    terms = np.log(sea(0, 36, 5000, memory, cloud=0)) - 0.6 * np.cos(2 * np.pi * np.arange(36) / 12)[:, None]
    low, high = bootstrapped_sum(terms, np.ones_like(terms)).interval()
    sampling_error = (0.9 * 0.1 / len(low)) ** 0.5
    assert 0.9 - 2 * sampling_error <= np.mean((low < 0) & (high > 0)) <= 0.94


@pytest.mark.quick
def test_one_block_of_months_proves_nothing():
    cases = (np.arange(36) < 4).astype(float)
    estimate = log_error_ratio(cases * np.linspace(0.1, 0.2, 36), cases, cases)
    assert (np.isnan(estimate.interval()).all(), estimate.p_below_zero()) == (True, 1)
