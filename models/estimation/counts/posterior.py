"""The posterior of a state-space model's unknowns and of its two noises, sampled by emcee.

Counts seldom tell process noise from observation error, so no one pair of values can stand for them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import emcee
import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.estimation.counts.filtering import Filter, Filtered
from planktide.models.estimation.counts.search import PULLS, Multistart
from planktide.models.estimation.counts.squares import Squares

DRAWS = 2048
MOST_STEPS = 8000  # of each walker
NOISE_PRIOR = 0.5  # the scale of both half-normal priors
CONVERGED = 1.05  # the largest split R-hat of chains that have converged

_LEAST_NOISE = 1e-7
_PRIOR_REACH = 2.0  # the scale of an open-ended unknown's Cauchy prior, in multiples of its size
_CANDIDATES = 512  # for the walkers' starts, around each least-squares fit
_WARM_UP = (100, 100, 200)  # steps, after each number of which the walkers that lag far behind join the others
_STEPS = 1000


class Draws(NamedTuple):
    """Each array has the draws along its last dimension."""

    unknowns: np.ndarray
    process: np.ndarray  # the standard deviation of process noise
    error: np.ndarray  # and that of observation error

    def at(self, which: slice | np.ndarray) -> "Draws":
        return Draws(*(values[..., which] for values in self))


@dataclass(frozen=True)
class Posterior:
    """The sampler moves a *point*: the unknowns' coordinates, ln(size of the noise) and, if both are free, an angle.

    The two noises are that size times the angle's sine and cosine, since counts fix it far better than their shares. A
    start that was counted is given by its distance from that count in observation errors, which it otherwise follows.
    """

    multistart: Multistart  # of least squares, from whose fits the walkers start
    filter: Filter
    process_noise: float | None  # None if it is estimated

    @cached_property
    def squares(self) -> Squares:
        """The prior, and not the search's reach, keeps a value from running off."""
        return replace(self.multistart.squares, unknowns=replace(self.multistart.squares.unknowns, reach=np.inf))

    @cached_property
    def error_scale(self) -> float:
        """What an observation error of 100% is."""
        counts = self.filter.counts
        return 1.0 if counts.in_logarithms else float(np.sqrt(np.mean(counts.detected**2)))

    @cached_property
    def prior_scales(self) -> np.ndarray:
        """A prior is flat between two bounds. With an open end it must fall off, or the posterior might have no mean.

        It then does so beyond the size of the guess or, if that is within its reach, of the least-squares fit.
        """
        unknowns, fits = self.multistart.squares.unknowns, self.multistart.minima
        sizes = abs(unknowns.values(fits[0].coordinates)) if fits else unknowns.size
        sizes = np.where(sizes < np.minimum(unknowns.reach, 1e4) * unknowns.size / 2, sizes, 0)
        return np.where(np.isfinite(unknowns.high - unknowns.low), np.inf, _PRIOR_REACH * sizes.clip(unknowns.size))

    @cached_property
    def _counted_starts(self) -> tuple[list[int], np.ndarray]:
        """Their positions among the unknowns, and their first counts."""
        counts, history = self.filter.counts, self.squares.history
        is_first = (counts.when == 0) & (counts.values > 0)
        first = {
            history.model.states[state]: value
            for state, value in zip(counts.states[is_first], counts.values[is_first], strict=True)
        }
        places = [place for place, name in enumerate(history.free) if name in first]
        return places, np.array([first[history.free[place]] for place in places])

    def noises_at(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Process noise and observation error, from the last columns of some points."""
        size = np.exp(noise[:, 0].clip(max=10))
        if self.process_noise is not None:
            return np.full(len(size), self.process_noise), self.error_scale * size
        return size * abs(np.sin(noise[:, 1])), self.error_scale * (size * abs(np.cos(noise[:, 1])) + _LEAST_NOISE)

    def origins_and_units(self, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each observation `error`, what a point has for an unknown is counted from its origin, in its unit."""
        (places, counts), scale = self._counted_starts, self.squares.unknowns.scale
        origins, units = np.zeros(len(scale)), np.ones((len(error), len(scale)))
        origins[places] = np.arcsinh(counts / scale[places])
        units[:, places] = np.minimum(error[:, None] / (1 if self.filter.counts.in_logarithms else counts), 1)
        return origins, units

    def _coordinates_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Draws]:
        """With their units, and all that they stand for."""
        count, unknowns = self.filter.paths.unknowns, self.squares.unknowns
        process, error = self.noises_at(points[:, count:])
        origins, units = self.origins_and_units(error)
        coordinates = origins + units * points[:, :count]
        values = (unknowns.scale * np.sinh(unknowns.inside(coordinates))).clip(unknowns.low, unknowns.high)
        return coordinates, units, Draws(values.T, process, error)

    def draws_at(self, points: np.ndarray) -> Draws:
        return self._coordinates_at(points)[2]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of each row of `points`, up to a constant."""
        (coordinates, units, draws), noise = self._coordinates_at(points), points[:, self.filter.paths.unknowns :]
        inside = self.squares.unknowns.inside(coordinates)
        size = noise[:, 0].clip(max=10)
        angle = noise[:, 1:]
        is_allowed = (inside == coordinates).all(axis=1) & (size > np.log(_LEAST_NOISE))
        is_allowed &= ((angle >= 0) & (angle <= np.pi / 2)).all(axis=1)
        # Each prior is of a value itself, so it has the derivative of that in the point as a factor.
        prior = np.log(units * np.cosh(inside) / (1 + (draws.unknowns.T / self.prior_scales) ** 2)).sum(axis=1)
        prior += noise.shape[1] * size - (np.exp(size) / NOISE_PRIOR) ** 2 / 2
        return np.where(is_allowed, prior + self.filter.of(*draws).log_likelihood, -np.inf)


@dataclass(frozen=True)
class Sample:
    posterior: Posterior
    draws: Draws  # in random order
    centre: Draws  # one set: the medians or, if those together fit badly, the draw that is nearest to them
    r_hat: float  # the largest of any unknown or noise
    walkers: int
    steps: int

    def filtered(self, draws: Draws) -> Filtered:
        return self.posterior.filter.of(*draws)


def sample(posterior: Posterior, most_steps: int = MOST_STEPS) -> Sample | None:
    """There is none if no values were found that keep every population positive."""
    random = np.random.default_rng(0)
    if (walkers := _first_walkers(posterior, random)) is None:
        return None

    # Differential evolution, with a few steps that are long enough to jump between rival fits
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=1.0), 0.1), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(*walkers.shape, posterior.log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    for steps in _WARM_UP:
        reached = sampler.run_mcmc(walkers, steps, store=False, skip_initial_state_check=True)
        walkers = _without_stragglers(reached.coords, reached.log_prob, random)

    chains = np.empty((0, *walkers.shape))
    while len(chains) < most_steps and not (len(chains) and _r_hat(chains) < 1 + 0.8 * (CONVERGED - 1)):
        walkers = sampler.run_mcmc(
            walkers, len(chains) or min(_STEPS, most_steps), skip_initial_state_check=True
        ).coords
        chains = sampler.get_chain()
    points = random.choice(chains.reshape(-1, walkers.shape[1]), DRAWS, replace=False)
    centre = posterior.draws_at(_centre_of(posterior, points))
    return Sample(posterior, posterior.draws_at(points), centre, _r_hat(chains), len(walkers), len(chains))


def _first_walkers(posterior: Posterior, random: np.random.Generator) -> np.ndarray | None:
    """Around the least-squares fits, and those whose path is pulled to every count, as process noise lets it be."""
    squares = replace(posterior.squares, counts=posterior.filter.counts)
    fits = [end.coordinates for end in posterior.multistart.minima[:3]]
    for start in [*fits[:1], squares.unknowns.coordinates(squares.unknowns.guess)]:
        fits += [squares.minimum(start, 1e-4, 50, pull).coordinates for pull in PULLS[:-1]]

    noises = 1 + (posterior.process_noise is None)
    count = 2 * LANES * max(4, (len(fits[0]) + noises) // 3)
    found = []
    for fit in fits:
        scatter = np.sqrt(min(squares.of_many(fit[None], pull)[0] for pull in PULLS) / len(squares.counts))
        scatter = np.clip(scatter / posterior.error_scale, 100 * _LEAST_NOISE, 1)
        jitter = (
            scatter * 10 ** random.uniform(-3, 0, (_CANDIDATES, 1)) * random.standard_normal((_CANDIDATES, len(fit)))
        )
        noise = random.uniform([np.log(scatter) - 1, 0], [np.log(scatter) + 0.5, np.pi / 2], (_CANDIDATES, 2))[
            :, :noises
        ]
        moved = np.where(
            squares.unknowns.inside(fit + jitter) == fit + jitter, fit + jitter, fit - jitter
        )  # off a bound
        origins, units = posterior.origins_and_units(posterior.noises_at(noise)[1])
        points = np.hstack([(moved - origins) / units, noise])
        found.append(points[np.argsort(-posterior.log_density(points))[: -(-count // len(fits))]])
    walkers = np.stack(found, axis=1).reshape(-1, found[0].shape[1])[:count]
    densities = posterior.log_density(walkers)
    return _without_stragglers(walkers, densities, random, 100) if np.isfinite(densities).any() else None


def _without_stragglers(
    walkers: np.ndarray, densities: np.ndarray, random: np.random.Generator, lag: float = 8
) -> np.ndarray:
    """Each that is so far behind the best, in log density, that it has no weight, takes the place of another."""
    is_kept = densities >= densities.max() - walkers.shape[1] - lag
    return np.where(is_kept[:, None], walkers, random.choice(walkers[is_kept], len(walkers)))


def _r_hat(chains: np.ndarray) -> float:
    """Gelman and Rubin's, of each walker's two halves. It is 1 where they all cover one distribution."""
    halves = np.concatenate(np.split(chains, 2), axis=1)
    within = halves.var(axis=0).mean(axis=0)
    return float(np.sqrt(1 + halves.mean(axis=0).var(axis=0) / within.clip(1e-300)).max())


def _centre_of(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Medians can lie beside a curved ridge, or between two fits."""
    medians = np.median(points, axis=0, keepdims=True)
    if posterior.log_density(medians)[0] >= np.quantile(posterior.log_density(points[:256]), 0.1):
        return medians
    return points[None, (((points - medians) / points.std(axis=0).clip(1e-300)) ** 2).sum(axis=1).argmin()]
