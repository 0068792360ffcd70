"""The test for a maximum where the Hessian is too large to form, as a sea's is, and Newton steps for the same case.

Both need only the curvature along given directions. `compiler/kernels/maximum.py` makes the same test in a lone cell,
by Riccati's recursion. *Concavity* is minus the Hessian, so it is positive definite at a strict maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planktide.models.solvers.sweep import Pass

Operator = Callable[[np.ndarray], np.ndarray]

_UNSEEN = 0.02  # what may be left of a probe, whose entries are about 1, when it is taken to have met every direction
_MOST_DIRECTIONS = 60
_KEPT_BYTES = 400_000_000  # of earlier residuals
_FLAT = 1e-4  # a share of the cost's curvature; a direction that is convex by less is flat to within the differences
_DIFFERENCE = 1e-5  # the longest move of a finite difference, as a share of a control's size


class NewtonStep(NamedTuple):
    step: np.ndarray
    convex: np.ndarray | None  # a direction along which the objective is not concave, if one was met
    directions: int  # how many were tried
    finished: bool  # whether the residual became small enough
    longest: float  # of the lengths along them, in units of the preconditioned residual


def conjugate_gradients(
    concavity: Operator,
    gradient: np.ndarray,
    precondition: Operator,
    limit: int,
    share: float = 0.0,
    least: float = 0.0,
) -> NewtonStep:
    """Solve concavity(step) = gradient, stopping at the first direction that is not concave (after Steihaug).

    It is finished when the residual's length is below `least`, or below that `share` of its first.
    """
    step, residual, longest = np.zeros_like(gradient), gradient, 0.0
    direction = precondition(residual)
    squared = float(np.vdot(residual, direction))
    enough = max(share**2 * squared, least**2)
    # Rounding would bring back the stiffest directions again and again, so each residual is cleared of earlier ones.
    kept = min(limit, _KEPT_BYTES // (2 * gradient.nbytes))
    (residuals, duals), scaled = np.empty((2, kept, gradient.size)), direction
    for tried in range(limit):
        if squared <= enough:
            return NewtonStep(step, None, tried, True, longest)
        bent = concavity(direction)
        along = float(np.vdot(direction, bent))
        if not along > 0:
            return NewtonStep(step, direction, tried, False, longest)
        if tried < kept:
            residuals[tried], duals[tried] = residual.ravel(), scaled.ravel() / squared
        length, known = squared / along, min(tried + 1, kept)
        step, residual, longest = step + length * direction, residual - length * bent, max(longest, length)
        residual -= (duals[:known] @ residual.ravel() @ residuals[:known]).reshape(residual.shape)
        scaled = precondition(residual)
        earlier, squared = squared, float(np.vdot(residual, scaled))
        direction = scaled + squared / earlier * direction
    return NewtonStep(step, None, limit, squared <= enough, longest)


def seeded_probe(shape: tuple[int, ...], tie: Operator) -> np.ndarray:
    """A direction with no symmetry. Averaging a steady control over the steps shortens it, which is made up for."""
    probe = tie(np.random.default_rng(0).uniform(-1, 1, shape))
    return probe / np.sqrt(np.mean(probe**2, axis=0) + 1e-300) if len(probe) > 1 else probe


def promise_at(point: Pass, gradient_at: Operator, lower: np.ndarray, upper: np.ndarray, tie: Operator) -> float:
    """The gain to first order along a Newton step from `point`, or infinity if the objective is not concave there.

    Conjugate gradients cannot shrink the part of a residual that lies along a direction with no concavity. So when they
    have shrunk a random probe to next to nothing, there is no such direction. Curvature comes from differences of the
    gradient. `tie` averages steady controls over the steps.
    """
    u, gradient = point.controls, point.gradient
    width = upper - lower
    room = np.where(gradient > 0, upper - u, u - lower)
    is_free = (width > 0) & ((room > 0) | (abs(gradient) <= 1e-12 * point.curvature * width))
    if not is_free.any():
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        bound_ahead = np.where(is_free & (room > 0), abs(gradient) / room, 0)  # adds concavity, after Coleman and Li
    metric = point.curvature + bound_ahead

    reach = np.maximum(_DIFFERENCE * np.maximum(abs(u).max(axis=0), 1e-3 * width.max(axis=0)), 1e-300)
    reach = np.minimum(reach, np.where(is_free, width / 2, np.inf))
    centre = np.where(is_free, np.clip(u, lower + reach, upper - reach), u)  # so that no difference crosses a bound
    at_centre = gradient if np.array_equal(centre, u) else gradient_at(centre)

    def concavity(direction: np.ndarray) -> np.ndarray:
        length = 1 / abs(direction / reach).max()
        measured = (at_centre - gradient_at(centre + length * direction)) / length
        return np.where(is_free, measured, 0) + (bound_ahead + _FLAT * point.curvature) * direction

    def precondition(residual: np.ndarray) -> np.ndarray:
        return residual / metric

    probe = np.where(is_free, seeded_probe(u.shape, tie) * np.sqrt(metric), 0)
    probed = conjugate_gradients(concavity, probe, precondition, _MOST_DIRECTIONS, least=_UNSEEN)
    if probed.convex is not None:
        return np.inf
    free_gradient = np.where(is_free, gradient, 0)
    if probed.finished and probed.directions <= _MOST_DIRECTIONS / 10:  # the metric is close to the true concavity
        return max(probed.longest, 1.0) * float(np.vdot(free_gradient, precondition(free_gradient)))
    newton = conjugate_gradients(concavity, free_gradient, precondition, _MOST_DIRECTIONS, share=1e-3)
    return float(np.vdot(free_gradient, newton.step)) if newton.convex is None else np.inf
