"""The long-run outcome of stocking at a constant rate (De Silva and Jang, 2015, section 2).

Arguments are the parameters of the rescaled equation 2.5, as numbers or arrays.
"""

from typing import Any

import numpy as np

from planktide.models.equilibria import BORDERLINE

REGIMES = {
    "exclusion": "the stocked species excludes its competitor",
    "bistable": "either species wins, depending on the start",
    "coexistence": "the two species coexist",
    "extinction": "the competitor excludes the stocked species",
    "threshold": "coexistence or loss of the stocked species, depending on the start",
    "borderline": "on a boundary between regimes, where the slightest change of a parameter decides",
}


def x_bar(r1: Any, a1: Any, s1: Any) -> Any:
    """The level that the stocked species reaches alone (equation 2.8)."""
    return (1 + a1 + np.sqrt((1 - a1) ** 2 + 4 * s1 / r1)) / 2


def regime(r1: Any, a1: Any, c1: Any, c2: Any, s1: Any) -> np.ndarray:
    """Indices into `REGIMES`, from which equilibria are stable. This holds for s1 <= r1 a1 as well."""
    invasion = s1 - r1 * a1 - c1  # growth of a rare x among y: (0, 1) is stable where this is negative
    resistance = c2 * x_bar(r1, a1, s1) - 1  # (x_bar, 0) is stable where this is positive
    # Interior points are the roots of r1 x^2 - b x - invasion below 1 / c2; the larger is the stable one.
    b = r1 * (1 + a1) + c1 * c2
    discriminant = b**2 + 4 * r1 * invasion
    peak_inside = c2 * b < 2 * r1
    coexist = (resistance < 0) & (discriminant > 0) & peak_inside
    outcomes = {
        "borderline": (abs(invasion) <= BORDERLINE * (s1 + r1 * a1 + c1))
        | (abs(resistance) <= BORDERLINE)
        | ((abs(discriminant) <= BORDERLINE * b**2) & peak_inside),
        "exclusion": (invasion > 0) & (resistance > 0),
        "bistable": resistance > 0,
        "coexistence": invasion > 0,
        "threshold": coexist,
    }
    names = list(REGIMES)
    return np.select(np.broadcast_arrays(*outcomes.values()), [*map(names.index, outcomes)], names.index("extinction"))


def conditions(r1: float, a1: float, c1: float, c2: float, s1: float) -> dict[str, str]:
    """The paper's A4 (no interior equilibrium) and A6 (two). Both are sufficient only."""
    if s1 <= r1 * a1:
        return dict.fromkeys(("A4", "A6"), "does not apply")
    top, excess = x_bar(r1, a1, s1), c1 + r1 * a1 - s1
    shared = [1 - c2 * top, excess]
    zeta = 2 * np.sqrt(r1 * max(excess, 0)) - r1 * (1 + a1)  # A3 and A5, times c1
    psi = r1 * (top - 1 - a1)
    margins = {"A4": min(*shared, zeta - c1 * c2), "A6": min(*shared, c1 * c2 - zeta, psi - c1 * c2)}
    return {
        name: "borderline" if abs(margin) <= BORDERLINE else "holds" if margin > 0 else "does not hold"
        for name, margin in margins.items()
    }
