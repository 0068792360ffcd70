"""Phytoplankton and zooplankton under pollution and fishing (Agmour et al., 2023).

docs/methods/models.md lists where these equations depart from the printed ones, and why.
"""

from dataclasses import replace
from functools import partial

from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, State
from planktide.models.declaration.tracing import Names, Term
from planktide.models.declaration.traits import CHLOROPHYLL, Notes, Traits

TRAITS = Traits(
    observed=CHLOROPHYLL,
    notes=Notes(
        total="plankton biomass",
        unit_labels={"mg m-3": "mg C m-3"},  # CF units cannot say "of carbon"
        controls="u is the share of deaths from pollution prevented in phytoplankton, and v in zooplankton.",
        assumptions=(
            "Control removes a share of the deaths from pollution. Phytoplankton can end lower with control, "
            "because more of its grazers survive.",
        ),
        is_about_the_total=True,
    ),
    why_it_cannot_drift=(
        "The paper's equations go negative when rich water reaches a poor cell. Use the model plankton-anchored."
    ),
)
STATES = {
    "phytoplankton": State(
        lambda p: p.carbon_to_chlorophyll * p.chlorophyll**p.carbon_exponent, "mg m-3", "phytoplankton carbon"
    ),
    "zooplankton": State(lambda p: 2.8 * p.phytoplankton, "mg m-3", "zooplankton carbon"),
}
CONTROLS = {
    "u": Control(0, 1, "1", "share of phytoplankton's pollution mortality removed", limits=(0, 1)),
    "v": Control(0, 1, "1", "share of zooplankton's pollution mortality removed", limits=(0, 1)),
}
PARAMETERS = {
    "chlorophyll": Parameter(2.5, "mg m-3", "chlorophyll-a at the start", above=0),
    "carbon_to_chlorophyll": Parameter(50, "1", "carbon per unit of chlorophyll", above=0),
    "carbon_exponent": Parameter(1, "1", "power of chlorophyll in the carbon conversion", above=0),
    "r1": Parameter(0.37, "month-1", "growth rate of phytoplankton", at_least=0),
    "r2": Parameter(0.5, "month-1", "growth rate of zooplankton", at_least=0),
    "K1": Parameter(lambda p: 1.8 * p.phytoplankton, "mg m-3", "carrying capacity of phytoplankton", above=0),
    "K2": Parameter(lambda p: 2 * p.zooplankton, "mg m-3", "carrying capacity of zooplankton", above=0),
    "d1": Parameter(0.001, "month-1", "natural mortality of phytoplankton", at_least=0),
    "d2": Parameter(0.0015, "month-1", "natural mortality of zooplankton", at_least=0),
    "delta1": Parameter(0.2, "month-1", "pollution mortality of phytoplankton", at_least=0),
    "delta2": Parameter(0.3, "month-1", "pollution mortality of zooplankton", at_least=0),
    "alpha12": Parameter(lambda p: 0.21 / p.K2, "m3 mg-1 month-1", "grazing on phytoplankton", at_least=0),
    "alpha21": Parameter(lambda p: 0.19 / p.K1, "m3 mg-1 month-1", "zooplankton growth by grazing", at_least=0),
    "q1": Parameter(0.13, "month-1", "catchability of phytoplankton", at_least=0),
    "q2": Parameter(0.18, "month-1", "catchability of zooplankton", at_least=0),
    "E1": Parameter(0.3, "1", "fishing effort on phytoplankton", at_least=0),
    "E2": Parameter(0.5, "1", "fishing effort on zooplankton", at_least=0),
    "Gamma1": Parameter(1, "m3 mg-1", "value of phytoplankton"),
    "Gamma2": Parameter(1, "m3 mg-1", "value of zooplankton"),
    "W1": Parameter(215, "1", "cost weight of u", at_least=0),
    "W2": Parameter(420, "1", "cost weight of v", at_least=0),
}


def change(state: Names, control: Names | tuple[Term, Term], p: Names) -> tuple[Term, Term]:
    """Equation 1, with the controls."""
    (x, y), (u, v) = state, control
    return (
        x * (p.r1 * (1 - x / p.K1) - p.d1 - (1 - u) * p.delta1 - p.alpha12 * y - p.q1 * p.E1),
        y * (p.r2 * (1 - y / p.K2) - p.d2 - (1 - v) * p.delta2 + p.alpha21 * x - p.q2 * p.E2),
    )


def step(state: Names, control: Names, p: Names) -> tuple[Term, Term]:
    (x, y), (dx, dy) = state, change(state, control, p)
    return x + dx, y + dy


def printed_step(state: Names, control: Names, p: Names) -> tuple[Term, Term]:
    """Equation 4 as printed: no leading x or y, and u where (1 - u) belongs."""
    u, v = control
    return change(state, (1 - u, 1 - v), p)


def value(state: Names | tuple[Term, Term], p: Names) -> Term:
    x, y = state
    return p.Gamma1 * x + p.Gamma2 * y


def cost(control: Names, p: Names) -> Term:
    u, v = control
    return p.W1 / 2 * u**2 + p.W2 / 2 * v**2


_model = partial(
    BuiltInModel,
    states=STATES,
    controls=CONTROLS,
    parameters=PARAMETERS,
    benefit=lambda state, control, p: value(state, p),
    cost=cost,
    terminal=value,
    steps=12,
    time_unit="month",
)


def plankton() -> Model:
    return _model("plankton", step=step, description="Plankton under pollution, in monthly steps").having(TRAITS)


def plankton_ode() -> Model:
    return _model("plankton-ode", ode=change, description="Plankton under pollution, in continuous time").having(TRAITS)


def plankton_printed() -> Model:
    table1 = {"alpha12": 0.21, "alpha21": 0.19, "E1": 30, "E2": 50}
    literal = {name: replace(PARAMETERS[name], default=number) for name, number in table1.items()}
    return _model(
        "plankton-printed",
        step=printed_step,
        parameters=PARAMETERS | literal,
        description="The plankton paper's equation 4 and Table 1 as printed; infeasible",
    ).having(TRAITS)


MODELS = {"plankton": plankton, "plankton-ode": plankton_ode, "plankton-printed": plankton_printed}
