"""Equilibria of a two-species ODE and their stability, from the declared equations themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy

from planktide.models.declaration.inputs import Values
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import symbol
from planktide.models.errors import ModelError

BORDERLINE = 1e-6  # closer than this to a boundary, relatively, and either side is within rounding of the inputs
_DIGITS = 50  # to which equilibria are worked out


@dataclass(frozen=True)
class Equilibrium:
    state: tuple[float, ...]
    eigenvalues: tuple[complex, ...]
    stability: str  # stable node, stable focus, saddle, unstable node, unstable focus, or borderline

    @property
    def attracts(self) -> bool:
        return self.stability.startswith("stable")


class Flow:
    """A model's rates at fixed parameters, with each control held at its lower bound."""

    def __init__(self, model: Model, values: Values) -> None:
        if not model.continuous or len(model.states) != 2:
            raise ModelError(
                f"'{model.name}' is not a continuous-time model of two species. Declare one with ode=..., or see "
                "`planktide list models`."
            )
        numbers = {**values, **{name: values[f"{name}_min"] for name in model.controls}}
        # Exact fractions, so that a double root or a zero eigenvalue is found as such.
        exact = {symbol(k): sympy.Rational(f"{float(v):.15g}") for k, v in numbers.items() if k not in model.states}
        self._states = [sympy.Dummy() for _ in model.states]
        exact |= dict(zip(map(symbol, model.states), self._states, strict=True))
        self._rates = [sympy.nsimplify(rate, rational=True).xreplace(exact) for rate in model.dynamics]
        self.rates: Callable[..., list[np.ndarray]] = sympy.lambdify(self._states, self._rates, [np])

    def equilibria(self) -> list[Equilibrium]:
        """Every equilibrium with no negative population."""
        if not all(rate.is_rational_function(*self._states) for rate in self._rates):
            raise ModelError("Equilibria can be found only where the rates are polynomials or their ratios.")
        jacobian = sympy.Matrix(self._rates).jacobian(self._states)
        fractions = [sympy.fraction(sympy.cancel(rate)) for rate in self._rates]
        numerators, denominators = ([sympy.Poly(pair[i], *self._states) for pair in fractions] for i in (0, 1))
        found = []
        for point in _common_roots(*numerators):
            if any(_vanishes(denominator, point) for denominator in denominators):
                continue
            at_point = dict(zip(self._states, point, strict=True))
            eigenvalues = np.sort(
                np.linalg.eigvals(np.array(jacobian.applyfunc(sympy.cancel).xreplace(at_point), float))
            )
            found.append(Equilibrium(tuple(map(float, point)), tuple(map(complex, eigenvalues)), _kind(eigenvalues)))
        return sorted(found, key=lambda equilibrium: equilibrium.state)

    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """States of shape (2, starts, times), from `starts` of shape (2, starts)."""
        from scipy.integrate import solve_ivp

        def rates(_: float, flat: np.ndarray) -> np.ndarray:
            return np.concatenate(np.broadcast_arrays(*self.rates(*flat.reshape(2, -1))))

        run = solve_ivp(rates, (0, times[-1]), starts.ravel(), t_eval=times, rtol=1e-7, atol=1e-12 * starts.max())
        if not run.success:
            raise ModelError(f"The populations grow without bound ({run.message}). Check the parameters.")
        return run.y.reshape(2, -1, len(times))

    def destinations(self, starts: np.ndarray, equilibria: list[Equilibrium]) -> np.ndarray:
        """For each start, the index of the stable equilibrium that it reaches, or -1 if that is undecided."""
        reached = np.full(starts.shape[1], -1)
        stable = {index: e for index, e in enumerate(equilibria) if e.attracts}
        if stable:
            speeds = [abs(value.real) for e in stable.values() for value in e.eigenvalues]
            ends = self.follow(starts, np.array([min(60 / min(speeds), 3000 / max(speeds))]))[..., 0]
            points = np.array([e.state for e in stable.values()])
            distance = (abs(ends.T[:, None] - points) / starts.max(axis=1)).max(axis=2)
            reached = np.where(distance.min(axis=1) < 0.01, np.array(list(stable))[distance.argmin(axis=1)], -1)
        return reached


def _common_roots(first: sympy.Poly, second: sympy.Poly) -> list[tuple[sympy.Float, sympy.Float]]:
    """Every point with no negative coordinate at which two polynomials in two variables both vanish.

    Resultants give each coordinate as a root of a polynomial in that coordinate alone. Such roots can be isolated
    exactly, whether or not they have a closed form, so none is missed.
    """
    shared = first.gcd(second)
    if shared.is_zero or first.is_zero or second.is_zero or _may_vanish_for_populations(shared):
        raise ModelError(
            "These parameters are borderline: a whole line of states is in equilibrium, so none is isolated. "
            "Change a parameter slightly."
        )
    x, y = first.gens
    points: set[tuple[sympy.Float, sympy.Float]] = set()
    for (one, _), (other, _) in product(first.quo(shared).factor_list()[1], second.quo(shared).factor_list()[1]):
        xs = _roots_not_negative(sympy.resultant(one.as_expr(), other.as_expr(), y), x)
        ys = _roots_not_negative(sympy.resultant(one.as_expr(), other.as_expr(), x), y)
        points.update(point for point in product(xs, ys) if _vanishes(one, point) and _vanishes(other, point))
    return list({tuple(map(float, point)): point for point in points}.values())


def _may_vanish_for_populations(polynomial: sympy.Poly) -> bool:
    """It cannot if it has a constant term and all its coefficients have one sign."""
    return polynomial.coeff_monomial(1) == 0 or len({bool(number > 0) for number in polynomial.coeffs()}) > 1


def _roots_not_negative(polynomial: sympy.Expr, variable: sympy.Symbol) -> list[sympy.Float]:
    roots = sympy.Poly(polynomial, variable).sqf_part().real_roots(radicals=False)
    return [value for root in roots if (value := root.evalf(_DIGITS)) >= 0]


def _vanishes(polynomial: sympy.Poly, point: tuple[sympy.Float, sympy.Float]) -> bool:
    terms = [number * point[0] ** i * point[1] ** j for (i, j), number in polynomial.terms()]
    return bool(abs(sum(terms)) <= 10.0 ** (15 - _DIGITS) * sum(map(abs, terms)))


def _kind(eigenvalues: np.ndarray) -> str:
    real = eigenvalues.real
    if abs(real).min() <= BORDERLINE * abs(eigenvalues).max():
        return "borderline"
    if real.min() < 0 < real.max():
        return "saddle"
    return f"{'stable' if real.max() < 0 else 'unstable'} {'focus' if eigenvalues.imag.any() else 'node'}"
