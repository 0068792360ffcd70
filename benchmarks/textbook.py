"""The controlled models written out again from their papers, sharing no code with planktide.

The peers in the benchmarks and IPOPT in the tests both use these, with whatever array type they have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Textbook(NamedTuple):
    states: tuple[str, ...]
    controls: tuple[str, ...]
    step: Callable[[Any, Any, Any], Any]
    benefit: Callable[[Any, Any, Any], Any]
    cost: Callable[[Any, Any], Any]
    terminal: Callable[[Any, Any], Any]


def plankton_rates(z: Any, u: Any, p: Any) -> Any:
    x, y = z
    return (
        x * (p.r1 * (1 - x / p.K1) - p.d1 - (1 - u[0]) * p.delta1 - p.alpha12 * y - p.q1 * p.E1),
        y * (p.r2 * (1 - y / p.K2) - p.d2 - (1 - u[1]) * p.delta2 + p.alpha21 * x - p.q2 * p.E2),
    )


def stocking_rates(z: Any, u: Any, p: Any) -> Any:
    x, y = z
    return p.r1 * x * (1 - x) * (x - p.a1) - p.c1 * x * y + u[0] * x, y * (1 - y) - p.c2 * x * y


def _shift(z: Any, rates: Any, h: Any) -> Any:
    return [a + h * b for a, b in zip(z, rates, strict=True)]


def runge_kutta(rates: Callable[..., Any], substeps: int = 16) -> Callable[..., Any]:
    def step(z: Any, u: Any, p: Any) -> Any:
        h = p.dt / substeps
        for _ in range(substeps):
            k1 = rates(z, u, p)
            k2 = rates(_shift(z, k1, h / 2), u, p)
            k3 = rates(_shift(z, k2, h / 2), u, p)
            k4 = rates(_shift(z, k3, h), u, p)
            z = _shift(_shift(_shift(_shift(z, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)
        return z

    return step


def _competition(z: Any, u: Any, p: Any) -> Any:
    x1, y1, x2, y2 = z
    return (
        x1 + p.r1 * x1 * (1 - x1) * (x1 - p.a) - p.phi1 * x1 * y1 + p.rho1 * u[0] * x2,
        y1 + p.r2 * y1 * (1 - y1) * (y1 - p.b) - p.phi2 * x1 * y1 + p.rho2 * u[1] * y2,
        x2 + p.r3 * x2 * (1 - x2) * (x2 - p.c) - u[0] * x2,
        y2 + p.r4 * y2 * (1 - y2) * (y2 - p.d) - u[1] * y2,
    )


def _nature(u: Any, v: Any, w: Any, p: Any) -> Any:
    u = u * (p.s * (1 - u / p.ku) * (u / p.ku - p.m) + 1)
    w = w * (p.q * (1 - w / p.kw) * (w / p.kw - p.n) + 1)
    return u * (1 - p.delta1 * v), v * (1 + p.delta2 * u) * (1 - p.gamma), w


def _model_a(z: Any, h: Any, p: Any) -> Any:
    u, v, w = _nature(z[0], z[1], z[2], p)
    return u + h[0] * w, v, w - h[0] * w


def _nothing(*_: Any) -> float:
    return 0.0


def _plankton_value(z: Any, p: Any) -> Any:
    return p.Gamma1 * z[0] + p.Gamma2 * z[1]


_PLANKTON = Textbook(
    ("phytoplankton", "zooplankton"),
    ("u", "v"),
    lambda z, u, p: _shift(z, plankton_rates(z, u, p), 1),
    lambda z, u, p: _plankton_value(z, p),
    lambda u, p: p.W1 / 2 * u[0] ** 2 + p.W2 / 2 * u[1] ** 2,
    _plankton_value,
)
_COMPETITION = Textbook(
    ("target_x", "target_y", "reserve_x", "reserve_y"),
    ("u1", "u2"),
    _competition,
    _nothing,
    lambda u, p: p.A1 * u[0] ** 2 + p.A2 * u[0] + p.B1 * u[1] ** 2 + p.B2 * u[1],
    lambda z, p: z[0] + z[1] + p.C * z[2] + p.D * z[3],
)
_PREDATOR_PREY = Textbook(
    ("prey", "predator", "reserve"),
    ("h",),
    _model_a,
    _nothing,
    lambda h, p: p.M1 * h[0] ** 2 + p.M2 * h[0],
    lambda z, p: z[0] + p.N * z[2],
)
MODELS = {
    "plankton": _PLANKTON,
    "plankton-ode": _PLANKTON._replace(step=runge_kutta(plankton_rates)),
    "competition": _COMPETITION,
    "competition-running": _COMPETITION._replace(
        benefit=lambda z, u, p: z[0] + z[1] + p.P * z[2] + p.Q * z[3],
        cost=lambda u, p: p.E1 * u[0] ** 2 + p.E2 * u[1] ** 2,
        terminal=_nothing,
    ),
    "predator-prey-a": _PREDATOR_PREY,
    "predator-prey-b": _PREDATOR_PREY._replace(
        step=lambda z, h, p: _nature(z[0] + h[0] * z[2], z[1], z[2] - h[0] * z[2], p)
    ),
    "stocking-optimal": Textbook(
        ("endangered", "competitor"),
        ("s1",),
        runge_kutta(stocking_rates),
        lambda z, u, p: z[0] * p.dt,
        lambda u, p: p.W / 2 * u[0] ** 2 * p.dt,
        lambda z, p: z[0],
    ),
}
