"""A prey augmented from a reserve, and its predator (Dasumani, Lenhart, Onyambu and Moore, 2026)."""

import re
from collections.abc import Sequence
from functools import partial

from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, State
from planktide.models.declaration.tracing import Names, Term
from planktide.models.declaration.traits import Events, Notes, Traits
from planktide.models.errors import ModelError

STATES = {
    "prey": State(0.2, "1", "target prey", threshold=lambda p: p.m * p.ku),
    "predator": State(0.5, "1", "predator"),
    "reserve": State(0.7, "1", "reserve prey", threshold=lambda p: p.n * p.kw),
}
PARAMETERS = {
    "s": Parameter(0.25, "1", "growth rate of the prey", at_least=0),
    "ku": Parameter(0.5, "1", "carrying capacity of the prey", above=0),
    "m": Parameter(0.25, "1", "Allee threshold of the prey, as a share of ku", at_least=0, at_most=1),
    "q": Parameter(0.85, "1", "growth rate of the reserve", at_least=0),
    "kw": Parameter(0.8, "1", "carrying capacity of the reserve", above=0),
    "n": Parameter(0.25, "1", "Allee threshold of the reserve, as a share of kw", at_least=0, at_most=1),
    "delta1": Parameter(0.4, "1", "prey lost to predation", at_least=0),
    "delta2": Parameter(0.5, "1", "predator growth by predation", at_least=0),
    "gamma": Parameter(0.025, "1", "share of predators that die in a step", at_least=0, at_most=1),
    "N": Parameter(0.5, "1", "value of the final reserve"),
    "M1": Parameter(0.4, "1", "quadratic cost of h", at_least=0),
    "M2": Parameter(0.15, "1", "linear cost of h", at_least=0),
}


def grow(u: Term, v: Term, w: Term, h: Term, p: Names) -> tuple[Term, Term, Term]:
    return (u * (p.s * (1 - u / p.ku) * (u / p.ku - p.m) + 1), v, w * (p.q * (1 - w / p.kw) * (w / p.kw - p.n) + 1))


def prey_on(u: Term, v: Term, w: Term, h: Term, p: Names) -> tuple[Term, Term, Term]:
    return u * (1 - p.delta1 * v), v * (1 + p.delta2 * u), w


def decay(u: Term, v: Term, w: Term, h: Term, p: Names) -> tuple[Term, Term, Term]:
    return u, v * (1 - p.gamma), w


def augment(u: Term, v: Term, w: Term, h: Term, p: Names) -> tuple[Term, Term, Term]:
    return u + h * w, v, w * (1 - h)


EVENTS = {"grow": grow, "prey-on": prey_on, "decay": decay, "augment": augment}
PUBLISHED_ORDERS: dict[tuple[str, ...], str] = {
    ("grow", "prey-on", "decay", "augment"): "A",
    ("augment", "grow", "prey-on", "decay"): "B",
}
TRAITS = Traits(notes=Notes(at_stake=("prey",)), events=Events(tuple(EVENTS), PUBLISHED_ORDERS))
_NAMES = {order: f"predator-prey-{label.lower()}" for order, label in PUBLISHED_ORDERS.items()}


def predator_prey(order: str | Sequence[str]) -> Model:
    """Declare the predator-prey model with the four events of a step in any order.

    Parameters
    ----------
    order : str or sequence of str
        The events ``grow``, ``prey-on``, ``decay`` and ``augment``, each once: a list, or one text with commas.

    Returns
    -------
    Model
        A model for `solve`, with the dimensionless states ``prey``, ``predator`` and ``reserve``. Its control
        ``h`` is the share of the reserve that is moved.

    Raises
    ------
    ValueError
        If an event is unknown, missing or repeated.

    References
    ----------
    Dasumani, Lenhart, Onyambu and Moore (2026). Discrete-time optimal control of species augmentation for
    predator-prey model.

    Examples
    --------
    >>> import planktide
    >>> model = planktide.predator_prey("augment,grow,prey-on,decay")
    >>> round(float(planktide.solve(model)["objective_controlled"]), 4)
    0.4825
    """
    names = order.split(",") if isinstance(order, str) else order
    events = tuple(re.sub("[ _]", "-", name.strip().lower()) for name in names)
    if sorted(events) != sorted(EVENTS):
        raise ModelError(f"The order {order!r} must name each event once, such as {','.join(EVENTS)}.")

    def step(state: Names, control: Names, p: Names) -> tuple[Term, Term, Term]:
        u, v, w = state
        for event in events:
            u, v, w = EVENTS[event](u, v, w, control.h, p)
        return u, v, w

    return BuiltInModel(
        _NAMES.get(events, "predator-prey"),
        description=f"Augmenting a prey; each step is {', '.join(events)}",
        states=STATES,
        controls={"h": Control(0, 0.7, "1", "share of the reserve moved to the target prey", limits=(0, 1))},
        parameters=PARAMETERS,
        step=step,
        terminal=lambda x, p: x.prey + p.N * x.reserve,
        cost=lambda u, p: p.M1 * u.h**2 + p.M2 * u.h,
        steps=6,
    ).having(TRAITS)


MODELS = {name: partial(predator_prey, order) for order, name in _NAMES.items()}
REORDER = predator_prey
