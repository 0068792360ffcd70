"""The residuals of some counts, and the nearest minimum of their sum of squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from planktide.models.estimation.counts.paths import History, Paths

_FAR = 1e3  # a residual counts for no more than this, in logarithms or in multiples of the largest count
_NEXT_TO_NONE = 1e-9  # of the least count. Below it, a logarithm gives way to a straight line through zero
_EXACT = 1e-8  # a residual that is smaller than this, as a share of the counts, is rounding
_WIDEST = 60.0  # of a coordinate
_MOST_RELEASES = 4


@dataclass(frozen=True)
class Counts:
    """Each count is one entry of the last three arrays. Several may be of one state at one time."""

    times: np.ndarray  # the different ones, ascending from 0
    when: np.ndarray  # a position among those
    states: np.ndarray
    values: np.ndarray
    in_logarithms: bool  # whether the noise is lognormal, or normal

    def __len__(self) -> int:
        return len(self.values)

    def before(self, position: int) -> Counts:
        kept = self.when < position
        return Counts(self.times[:position], self.when[kept], self.states[kept], self.values[kept], self.in_logarithms)

    @cached_property
    def detected(self) -> np.ndarray:
        """The values, with half of its state's least other count for a zero."""
        least = np.full(self.states.max() + 1, np.inf)
        np.minimum.at(least, self.states, np.where(self.values > 0, self.values, np.inf))
        least[np.isinf(least)] = least.min() if np.isfinite(least.min()) else 1.0
        return np.where(self.values > 0, self.values, least[self.states] / 2)

    @cached_property
    def are_limits(self) -> np.ndarray:
        """Under lognormal noise, a zero says only that the population was below what could be `detected`."""
        return (self.values == 0) & self.in_logarithms

    @cached_property
    def size(self) -> float:
        """What a residual is to be compared with."""
        return 1.0 if self.in_logarithms else float(self.detected.max())

    @cached_property
    def next_to_none(self) -> float:
        return 2 * _NEXT_TO_NONE * float(self.detected.min())

    def scaled(self, populations: np.ndarray) -> np.ndarray:
        """On the scale on which the noise is normal: a logarithm plus a constant, or the populations themselves."""
        return np.arcsinh(populations / self.next_to_none) if self.in_logarithms else populations

    def gradient_of_scale(self, populations: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(populations, self.next_to_none) if self.in_logarithms else np.ones(len(populations))

    @cached_property
    def targets(self) -> np.ndarray:
        return self.scaled(self.detected if self.in_logarithms else self.values)

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """Predicted less counted, for predictions along the last dimension."""
        with np.errstate(all="ignore"):
            misses = self.scaled(predicted) - self.targets
        far = _FAR * self.size
        return np.nan_to_num(misses, nan=far).clip(np.where(self.are_limits, 0, -far), far)


@dataclass(frozen=True)
class Unknowns:
    """The search moves each unknown in a *coordinate*, asinh(value / scale).

    That is a logarithm far from zero, so that one guess serves over orders of magnitude, and a straight line near it,
    so that a bound at zero can be reached.
    """

    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray | float = np.inf  # how many times its guess the search lets each become, whatever its bounds

    @cached_property
    def has_one_sign(self) -> np.ndarray:
        return (self.low >= 0) | (self.high <= 0)

    @cached_property
    def size(self) -> np.ndarray:
        return np.where(self.guess != 0, abs(self.guess), np.minimum((self.high - self.low) / 10, 0.1))

    @cached_property
    def scale(self) -> np.ndarray:
        return self.size * np.where(self.has_one_sign, 1e-3, 1e-2)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        widest = self.coordinates(self.reach * self.size).clip(max=_WIDEST)
        return np.maximum(self.coordinates(self.low), -widest), np.minimum(self.coordinates(self.high), widest)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.scale)

    def inside(self, coordinates: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(coordinates, self.ends[0]), self.ends[1])

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """One that lies at a bound is exactly that."""
        values = (self.scale * np.sinh(self.inside(coordinates))).clip(self.low, self.high)
        for bound in (self.low, self.high):
            values = np.where(self.inside(coordinates) == self.coordinates(bound), bound, values)
        return values


class Minimum(NamedTuple):
    squares: float
    coordinates: np.ndarray


@dataclass(frozen=True)
class Squares:
    """A problem of least squares."""

    history: History
    counts: Counts
    unknowns: Unknowns
    fineness: int = 1

    def finer(self, times: int = 2) -> Squares:
        return replace(self, fineness=times * self.fineness)

    @cached_property
    def paths(self) -> Paths:
        return Paths(self.history, self.counts.times, self.fineness)

    @cached_property
    def rounding(self) -> float:
        """Sums of squares that differ by less are the same."""
        return len(self.counts) * (_EXACT * self.counts.size) ** 2

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each count's state and of its derivatives, in a table of paths."""
        rows = 2 * self.paths.states * self.paths.places[self.counts.when] + self.counts.states
        return rows, rows + self.paths.states

    @cached_property
    def _restarts(self) -> dict[float, np.ndarray]:
        return {0.0: self.paths.unbroken}

    def _pulled(self, pull: float) -> np.ndarray:
        if pull not in self._restarts:
            self._restarts[pull] = self.paths.restarts(self.counts.when, self.counts.states, self.counts.detected, pull)
        return self._restarts[pull]

    def of_many(self, coordinates: np.ndarray, pull: float = 0.0) -> np.ndarray:
        """The sum of squares for each row of `coordinates`. They are solved side by side in the vector lanes."""
        states = self.paths.states_at(self.unknowns.values(coordinates).T, self._pulled(pull))
        return (self.counts.residuals(states[self.counts.when, self.counts.states].T) ** 2).sum(axis=-1)

    def linearised(
        self, coordinates: np.ndarray, pull: float = 0.0, noise: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of the counts with `noise` added, and their Jacobian. Beyond a bound, nothing changes."""
        counts, unknowns, (rows, derivatives) = self.counts, self.unknowns, self._rows
        inside = unknowns.inside(coordinates)
        paths = self.paths.with_gradients(unknowns.scale * np.sinh(inside), self._pulled(pull))
        predicted = paths[rows, 0]
        residuals = counts.scaled(predicted) - counts.targets - noise
        jacobian = paths[derivatives] * counts.gradient_of_scale(predicted)[:, None]
        jacobian *= unknowns.scale * np.cosh(inside) * (inside == coordinates)
        far = _FAR * counts.size
        if not (abs(residuals).max() < far and abs(jacobian).max() < 1e100):
            is_lost = ~((abs(residuals) < far) & (abs(jacobian) < 1e100).all(axis=1))
            residuals[is_lost], jacobian[is_lost] = far, 0
        if self._has_limits:
            is_kept = counts.are_limits & (residuals < 0)
            residuals[is_kept], jacobian[is_kept] = 0, 0
        return residuals, jacobian

    @cached_property
    def _has_limits(self) -> bool:
        return bool(self.counts.are_limits.any())

    def minimum(
        self,
        start: np.ndarray,
        tolerance: float,
        most: int,
        pull: float = 0.0,
        noise: np.ndarray | float = 0.0,
        held: np.ndarray | None = None,
    ) -> Minimum:
        """By MINPACK's Levenberg-Marquardt method, in at `most` so many evaluations. Those that are `held` stay.

        That method knows no bounds. An unknown that crosses one stays there, and is released for a further try if the
        sum of squares then falls away from the bound. SciPy's `least_squares` takes bounds, but loses here: on 15
        series of benchmarks/random_fits.py, whole fits took 3.2 times as long by "trf" and 2.9 times by "dogbox",
        and with either, one ended at a worse minimum.
        """
        moved = np.arange(len(start)) if held is None else np.flatnonzero(~held)
        best = Minimum(np.inf, self.unknowns.inside(start))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_RELEASES):
                squares, reached = self._descend(best.coordinates, moved, tolerance, most, pull, noise)
                has_gained, inside = squares < best.squares * (1 - tolerance), self.unknowns.inside(reached)
                best = Minimum(squares, inside) if squares <= best.squares else best
                if not has_gained or (inside == reached).all():
                    break
                residuals, jacobian = self.linearised(inside, pull, noise)
                if not ((residuals @ jacobian) * (reached - inside) > 0).any():
                    break
        return best

    def _descend(
        self, start: np.ndarray, moved: np.ndarray, tolerance: float, most: int, pull: float, noise: np.ndarray | float
    ) -> tuple[float, np.ndarray]:
        latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        lowest = Minimum(np.inf, start)

        def at(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """SciPy asks for the residuals and their Jacobian apart, and the kernel gives both at once."""
            nonlocal latest, lowest
            if (key := shift.tobytes()) not in latest:
                point = start.copy()
                point[moved] += shift
                residuals, jacobian = self.linearised(point, pull, noise)
                latest = {key: (residuals, jacobian[:, moved])}
                if (squares := float(residuals @ residuals)) < lowest.squares:
                    lowest = Minimum(squares, point)
            return latest[key]

        at(np.zeros(len(moved)))
        if len(moved):
            leastsq(
                lambda shift: at(shift)[0].copy(),  # which MINPACK would overwrite
                np.zeros(len(moved)),
                Dfun=lambda shift: at(shift)[1],
                full_output=True,  # so that running out of evaluations is no warning
                ftol=tolerance,
                xtol=1e-12,
                maxfev=most,
                factor=1.0,
                diag=np.ones(len(moved)),
            )
        return lowest
