"""Each unknown's standard error and profile-likelihood confidence interval, and joint parameter draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from planktide.models.estimation.counts.search import Multistart, best_fits, is_possible
from planktide.models.estimation.counts.squares import Minimum, Squares

INTERVAL = 0.9
DRAWS = 256

_NO_EFFECT = 1e-7  # a singular value of the Jacobian, with columns of length 1, that counts as zero
_FURTHEST = np.log(1e3)  # an interval that holds a thousand times the estimate has no end on that side
_MOST_RIVALS = 3
_MOST_RESTARTS = 5


@dataclass(frozen=True)
class Estimate:
    """The best fit, and what its linearisation says."""

    multistart: Multistart

    @property
    def squares(self) -> Squares:
        return self.multistart.squares

    @property
    def best(self) -> Minimum:
        return self.multistart.minima[0]

    @cached_property
    def values(self) -> np.ndarray:
        return self.squares.unknowns.values(self.best.coordinates)

    @cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return self.squares.linearised(self.best.coordinates)

    @cached_property
    def on_a_bound(self) -> np.ndarray:
        return (self.values == self.squares.unknowns.low) | (self.values == self.squares.unknowns.high)

    @cached_property
    def has_no_effect(self) -> np.ndarray:
        return np.asarray(~self.linearised[1].any(axis=0))

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lengths of the Jacobian's columns; and its singular values and directions once those are 1."""
        jacobian = self.linearised[1]
        lengths = np.where(self.has_no_effect, 1.0, np.linalg.norm(jacobian, axis=0)).clip(1e-150)
        _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
        return lengths, singular, directions

    @cached_property
    def unseen(self) -> np.ndarray:
        """Rows that span the changes of the coordinates which leave every prediction as it is."""
        lengths, singular, directions = self._decomposition
        unseen = directions[singular <= _NO_EFFECT]
        unseen = np.where(abs(unseen) > 1e-4, unseen, 0) / lengths
        return unseen / abs(unseen).max(axis=1, keepdims=True)

    @property
    def is_unfixed(self) -> np.ndarray:
        return np.asarray(self.unseen.any(axis=0))

    @cached_property
    def freedom(self) -> int:
        """The residuals' degrees of freedom. A zero that the path stays below gives none."""
        silent = self.squares.counts.are_limits & (self.linearised[0] == 0)
        return max(int((~silent).sum()) - len(self.values) + len(self.unseen), 1)

    @property
    def variance(self) -> float:
        """Of the noise."""
        return self.best.squares / self.freedom

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the coordinates, for noise of variance 1. It leaves out what is `unseen`."""
        lengths, singular, directions = self._decomposition
        factor = directions[singular > _NO_EFFECT] / singular[singular > _NO_EFFECT, None] / lengths
        return factor.T @ factor

    @cached_property
    def standard_errors(self) -> np.ndarray:
        """Infinite for what the counts cannot fix, and NaN on a bound, where the formula does not hold."""
        stretch = self.squares.unknowns.scale * np.cosh(self.best.coordinates)
        errors = stretch * np.sqrt(self.variance * np.diag(self.covariance))
        return np.where(self.is_unfixed, np.inf, np.where(self.on_a_bound, np.nan, errors))

    @cached_property
    def correlations(self) -> np.ndarray:
        spread = np.where(np.isfinite(self.standard_errors), np.sqrt(np.diag(self.covariance)), np.nan)
        with np.errstate(all="ignore"):
            return (self.covariance / np.outer(spread, spread)).clip(-1, 1)

    @cached_property
    def student(self) -> float:
        return float(stdtrit(self.freedom, (1 + INTERVAL) / 2))

    @cached_property
    def allowance(self) -> float:
        """By how much the sum of squares rises at the end of an interval."""
        return self.student**2 * self.variance + self.squares.rounding

    @property
    def tolerance(self) -> float:
        """For a refit, as a share of the sum of squares."""
        return 1e-3 * self.allowance / (self.best.squares + self.allowance)

    @cached_property
    def for_refits(self) -> Squares:
        """The same problem on as few sub-steps as leave the sum of squares all but the same."""
        for fewer in (8, 4, 2):
            rough = replace(self.squares, fineness=max(self.squares.fineness // fewer, 1))
            if abs(rough.of_many(self.best.coordinates[None])[0] - self.best.squares) <= 1e-4 * self.allowance:
                return rough
        return self.squares

    @cached_property
    def roomier(self) -> Squares:
        """The same problem on finer sub-steps, and with a longer reach."""
        unknowns = self.squares.unknowns
        return replace(self.squares.finer(4), unknowns=replace(unknowns, reach=3 * unknowns.reach))

    @cached_property
    def rivals(self) -> list[Minimum]:
        """Other minima that the counts cannot rule out: within twice the `allowance`, with a hill on the way."""
        rivals: list[Minimum] = []
        for other in self.multistart.minima[1:]:
            is_near = other.squares <= self.best.squares + 2 * self.allowance
            if is_near and all(self._are_apart(known, other) for known in (self.best, *rivals)):
                rivals.append(other)
        return rivals[:_MOST_RIVALS]

    def _are_apart(self, one: Minimum, other: Minimum) -> bool:
        gap = other.coordinates - one.coordinates
        if abs(gap).max() < 0.05:
            return False
        held = np.arange(len(gap)) == abs(gap).argmax()
        between = [self.squares.minimum(one.coordinates + share * gap, 1e-6, 40, held=held) for share in (0.3, 0.7)]
        return max(point.squares for point in between) > other.squares + 0.02 * self.allowance

    @cached_property
    def has_settled(self) -> bool:
        """Whether a Gauss-Newton step promises next to nothing."""
        residuals, jacobian = self.linearised
        columns = (jacobian / self._decomposition[0])[:, ~self.on_a_bound]
        promise = ((columns @ np.linalg.lstsq(columns, residuals, rcond=_NO_EFFECT)[0]) ** 2).sum()
        return bool(promise <= 1e-3 * self.allowance + self.squares.rounding)


class _BetterFit(Exception):  # it is no error
    def __init__(self, minimum: Minimum) -> None:
        self.minimum = minimum


def estimate(squares: Squares) -> tuple[Estimate, np.ndarray]:
    """The best fit, and each unknown's interval. If a profile comes upon a better fit, that one is taken."""
    multistart = best_fits(squares)
    if not (multistart.minima and multistart.is_accurate):
        return Estimate(multistart), np.empty((0, 2))
    for _ in range(_MOST_RESTARTS):
        try:
            return (fitted := Estimate(multistart)), intervals(fitted, may_improve=True)
        except _BetterFit as better:
            if not (improved := multistart.with_better(better.minimum)):
                break
            multistart = improved
    return (fitted := Estimate(multistart)), intervals(fitted)


def intervals(fitted: Estimate, may_improve: bool = False) -> np.ndarray:
    """For each unknown, the two values at which the best fit of the others is worse by the `allowance`.

    These are profile-likelihood confidence intervals, in the t form of Bates and Watts (1988). One that reaches no
    such value ends at the unknown's bound, which may be infinite. It also spans any other minimum that is within the
    allowance.
    """
    unknowns, within = fitted.squares.unknowns, fitted.best.squares + fitted.allowance
    ends = np.array([unknowns.low, unknowns.high]).T
    for place in np.flatnonzero(~fitted.has_no_effect).tolist():
        for side, sign in enumerate((-1, 1)):
            tops = [top for top in fitted.multistart.minima if top.squares < within]
            outermost = max(tops, key=lambda top: sign * top.coordinates[place])
            if (end := _end_of_profile(fitted, outermost, place, sign, may_improve)) is not None:
                ends[place, side] = np.clip(unknowns.scale[place] * np.sinh(end), *ends[place])
    return ends


def _end_of_profile(fitted: Estimate, start: Minimum, place: int, sign: int, may_improve: bool) -> float | None:
    """The coordinate at which an interval ends, if it does."""
    squares, origin = fitted.for_refits, start.coordinates[place]
    held = np.arange(len(start.coordinates)) == place
    to_bound = sign * (squares.unknowns.ends[sign > 0][place] - origin)
    guess = squares.unknowns.coordinates(squares.unknowns.size)[place]
    furthest = min(to_bound, max(sign * origin, guess) + _FURTHEST - sign * origin)
    if furthest <= 0:
        return None

    def height(point: Minimum) -> float:
        """It is 1 at the end of the interval, and in a linear model it rises in a straight line."""
        return float(np.sqrt(max(point.squares - fitted.best.squares, 0) / fitted.allowance))

    def best_at(distance: float, others: np.ndarray, problem: Squares = squares) -> Minimum:
        return problem.minimum(np.where(held, origin + sign * distance, others), fitted.tolerance, 60, held=held)

    def confirmed(distance: float, others: np.ndarray) -> float | None:
        """Far out, it may be the integrator or the search's reach that gives way, and not the fit."""
        is_far_out = np.isfinite(squares.unknowns.reach).any() or (abs(others) - abs(start.coordinates)).max() > 1
        if is_far_out and height(best_at(distance, others, fitted.roomier)) < 0.9:
            return None
        return float(origin + sign * distance)

    column = fitted.covariance[place]
    if fitted.is_unfixed[place]:
        column, distance = fitted.unseen[abs(fitted.unseen[:, place]).argmax()], 0.5
    else:
        distance = min(np.sqrt(fitted.allowance * column[place]), 0.5)
    trend = sign * column / column[place]  # of all coordinates, for each unit of distance
    inner, near, far, far_height = start, 0.0, np.inf, np.inf  # the end lies between near and far
    for _ in range(60):
        distance = min(distance, furthest)
        point = best_at(distance, inner.coordinates + ((distance - near) * trend).clip(-2, 2))
        if height(point) > 1.5:  # which may be the fault of the start
            point = min(point, best_at(distance, inner.coordinates), key=lambda point: point.squares)
        is_better = point.squares < fitted.best.squares - 1e-3 * fitted.allowance
        if may_improve and is_better and is_possible(squares, point.coordinates):
            raise _BetterFit(point)
        if abs(height(point) - 1) < 0.01:
            return confirmed(min(distance / height(point), furthest), point.coordinates)
        if height(point) > 1:
            far, far_height = distance, height(point)
        elif distance == furthest:
            return None
        else:
            trend = (point.coordinates - inner.coordinates) / (distance - near)
            inner, near = point, distance
        if np.isinf(far):
            distance = min(near / max(height(inner), 1 / 3), near + 1.5)
        elif far - near >= 0.01 * far:
            distance = near + (far - near) * np.clip((1 - height(inner)) / (far_height - height(inner)), 0.2, 0.95)
        elif height(best_at(far, inner.coordinates)) > 1:  # a cliff
            break
        else:  # that point only seemed high, from a start that was too far off
            distance, far = far, np.inf
    return None if np.isinf(far) else confirmed(far, inner.coordinates)


def draws(fitted: Estimate) -> np.ndarray:
    """Rows of values of all the unknowns, from their joint uncertainty. Each is a fit to the counts with noise added.

    Unlike draws from a normal distribution, these keep within the bounds, follow a curved valley, and fall to a rival
    fit as often as that would have won. The noise's own spread is drawn too, as in Student's distribution. What the
    counts cannot see is moved by a factor of about e, which is an assumption.
    """
    squares, random = fitted.for_refits, np.random.default_rng(0)
    half, (_, jacobian) = DRAWS // 2, fitted.linearised
    spreads = np.sqrt(fitted.best.squares / random.chisquare(fitted.freedom, (half, 1)))
    noise = spreads * random.standard_normal((half, len(squares.counts)))
    antithetic_pairs = np.stack([noise, -noise], axis=1)
    tolerance, found = fitted.tolerance, []
    for noise in antithetic_pairs.reshape(DRAWS, -1):
        aside = random.standard_normal(len(fitted.unseen)) @ fitted.unseen
        first_order = fitted.covariance @ (noise @ jacobian)
        start = fitted.best.coordinates + aside + first_order / max(2 * abs(first_order).max(), 1)
        starts = [start, *(rival.coordinates for rival in fitted.rivals)]
        refits = sorted((squares.minimum(own, tolerance, 40, noise=noise) for own in starts), key=lambda end: end[0])
        # A refit that is worse than no refit has been thrown off by its start.
        if refits[0].squares > ((fitted.linearised[0] - noise) ** 2).sum() + fitted.allowance:
            refits = [squares.minimum(fitted.best.coordinates, tolerance, 40, noise=noise)]
        found += [end.coordinates for end in refits if is_possible(squares, end.coordinates)][:1]
    return squares.unknowns.values(np.array(found or [fitted.best.coordinates]))
