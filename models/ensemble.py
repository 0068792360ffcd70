"""A Monte Carlo ensemble: draws of the inputs that are uncertain. Each member has one value of each, in all cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Ensemble:
    """It is empty if nothing is varied."""

    draws: Mapping[str, np.ndarray] = field(default_factory=dict)  # of each input, along the members
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of those that are drawn uniformly
    is_from_a_fit: bool = False  # to counts; its draws are then correlated, and some may be wild

    def __len__(self) -> int:
        return max(map(len, self.draws.values()), default=0)

    def members(self) -> list[dict[str, float]]:
        return [{name: float(values[member]) for name, values in self.draws.items()} for member in range(len(self))]


def sobol_draws(
    ranges: Mapping[str, tuple[float, float]], count: int, normal: Mapping[str, float] | None = None
) -> dict[str, np.ndarray]:
    """Each input's value in each member: a seeded, scrambled Sobol sequence, uniform over the ranges.

    Beside those, the `normal` inputs that have no range take a normal distribution, of mean 0 and the given spread.
    """
    if not ranges:
        return {}
    from scipy.stats import norm, qmc  # slow to import

    normal = normal or {}
    names = sorted({*ranges, *normal})
    shares = qmc.Sobol(len(names), rng=0).random_base2((count - 1).bit_length())[:count]
    columns = dict(zip(names, shares.T, strict=True))
    uniform = {name: low + columns[name] * (high - low) for name, (low, high) in ranges.items()}
    drawn = {name: spread * norm.ppf(columns[name].clip(1e-4, 1 - 1e-4)) for name, spread in normal.items()}
    return uniform | {name: values for name, values in drawn.items() if name not in ranges}


def first_order_effects(draws: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the totals' variance that each input explains alone, and whether they rise with it.

    They come from one least-squares fit of a sum of polynomials, one in each input. `draws` has a row for each input.
    """
    degree = int(np.clip(len(totals) // (4 * len(draws)), 1, 3))
    scaled = np.array([(values - values.mean()) / values.std() for values in draws])
    terms = np.stack([scaled**power for power in range(1, degree + 1)], axis=1)
    terms -= terms.mean(axis=-1, keepdims=True)
    weights = np.linalg.lstsq(terms.reshape(-1, len(totals)).T, totals - totals.mean())[0].reshape(-1, degree, 1)
    parts = (weights * terms).sum(axis=1)
    variance = max(totals.var(), parts.var(axis=1).sum())
    varies = variance > (1e-12 * abs(totals).max()) ** 2
    return parts.var(axis=1) / variance if varies else np.zeros(len(draws)), np.vecdot(parts, scaled) > 0
