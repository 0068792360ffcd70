"""Two competing species, each augmented from a reserve (Dasumani, Lenhart, Onyambu and Moore, 2025).

Populations are shares of their own carrying capacities.
"""

from functools import partial

from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, State
from planktide.models.declaration.tracing import Names, Term
from planktide.models.declaration.traits import Notes, Traits

TRAITS = Traits(notes=Notes(at_stake=("target_x", "target_y")))
STATES = {
    "target_x": State(0.3, "1", "target population of x", threshold=lambda p: p.a),
    "target_y": State(0.25, "1", "target population of y", threshold=lambda p: p.b),
    "reserve_x": State(0.95, "1", "reserve population of x", threshold=lambda p: p.c),
    "reserve_y": State(0.75, "1", "reserve population of y", threshold=lambda p: p.d),
}
CONTROLS = {
    "u1": Control(0, 0.7, "1", "share of the reserve of x moved to its target population", limits=(0, 1)),
    "u2": Control(0, 0.7, "1", "share of the reserve of y moved to its target population", limits=(0, 1)),
}


def _parameters(rho1: float, rho2: float, phi1: float) -> dict[str, Parameter]:
    return {
        "r1": Parameter(0.3, "1", "growth rate of target x", at_least=0),
        "r2": Parameter(0.25, "1", "growth rate of target y", at_least=0),
        "r3": Parameter(1.4, "1", "growth rate of reserve x", at_least=0),
        "r4": Parameter(1.2, "1", "growth rate of reserve y", at_least=0),
        "a": Parameter(0.35, "1", "Allee threshold of target x", at_least=0, at_most=1),
        "b": Parameter(0.35, "1", "Allee threshold of target y", at_least=0, at_most=1),
        "c": Parameter(0.35, "1", "Allee threshold of reserve x", at_least=0, at_most=1),
        "d": Parameter(0.35, "1", "Allee threshold of reserve y", at_least=0, at_most=1),
        "phi1": Parameter(phi1, "1", "competitive effect of y on x", at_least=0),
        "phi2": Parameter(0.1, "1", "competitive effect of x on y", at_least=0),
        "rho1": Parameter(rho1, "1", "reserve's capacity over the target's, for x", at_least=0),
        "rho2": Parameter(rho2, "1", "reserve's capacity over the target's, for y", at_least=0),
    }


def grow(z: Term, rate: Term, threshold: Term) -> Term:
    """One step of growth with a strong Allee effect."""
    return z + rate * z * (1 - z) * (z - threshold)


def step(state: Names, control: Names, p: Names) -> tuple[Term, ...]:
    (x1, y1, x2, y2), (u1, u2) = state, control
    return (
        grow(x1, p.r1, p.a) - p.phi1 * x1 * y1 + p.rho1 * u1 * x2,
        grow(y1, p.r2, p.b) - p.phi2 * x1 * y1 + p.rho2 * u2 * y2,
        grow(x2, p.r3, p.c) - u1 * x2,
        grow(y2, p.r4, p.d) - u2 * y2,
    )


_model = partial(BuiltInModel, states=STATES, controls=CONTROLS, step=step, steps=8)


def competition() -> Model:
    return _model(
        "competition",
        description="Augmenting two competitors, valued at the final step",
        parameters=_parameters(rho1=1.2, rho2=1.0, phi1=0.2)
        | {
            "C": Parameter(0.25, "1", "value of the final reserve of x"),
            "D": Parameter(0.2, "1", "value of the final reserve of y"),
            "A1": Parameter(3, "1", "quadratic cost of u1", at_least=0),
            "A2": Parameter(0.15, "1", "linear cost of u1", at_least=0),
            "B1": Parameter(2, "1", "quadratic cost of u2", at_least=0),
            "B2": Parameter(0.1, "1", "linear cost of u2", at_least=0),
        },
        terminal=lambda x, p: x.target_x + x.target_y + p.C * x.reserve_x + p.D * x.reserve_y,
        cost=lambda u, p: p.A1 * u.u1**2 + p.A2 * u.u1 + p.B1 * u.u2**2 + p.B2 * u.u2,
    ).having(TRAITS)


def competition_running() -> Model:
    return _model(
        "competition-running",
        description="Augmenting two competitors, valued at every step",
        parameters=_parameters(rho1=0.9, rho2=0.8, phi1=0.15)
        | {
            "P": Parameter(0.02, "1", "value of the reserve of x at each step"),
            "Q": Parameter(0.01, "1", "value of the reserve of y at each step"),
            "E1": Parameter(5, "1", "quadratic cost of u1", at_least=0),
            "E2": Parameter(4, "1", "quadratic cost of u2", at_least=0),
        },
        benefit=lambda x, u, p: x.target_x + x.target_y + p.P * x.reserve_x + p.Q * x.reserve_y,
        cost=lambda u, p: p.E1 * u.u1**2 + p.E2 * u.u2**2,
    ).having(TRAITS)


MODELS = {"competition": competition, "competition-running": competition_running}
