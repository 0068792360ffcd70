"""`planktide.analyze`."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from planktide.errors import RunError
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.model import Model
from planktide.models.declaration.traits import Regimes
from planktide.models.equilibria import Equilibrium, Flow
from planktide.outputs.notation import table
from planktide.scenario.loading import has_rasters, load_scenario, model_of, numbers_of


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found. Printing it gives a table.

    Attributes
    ----------
    states : tuple of str
        The names of the two populations.
    equilibria : list
        Each has a ``state`` in the populations' own units, its ``eigenvalues`` per unit of time, and its
        ``stability``, such as ``"stable focus"``.
    regime : str or None
        The long-run outcome, for a model that has named ones.
    conditions : dict of str to str
        Whether each condition that the model's paper states holds.
    """

    states: tuple[str, ...]
    equilibria: list[Equilibrium]
    regime: str | None
    conditions: dict[str, str]
    _regimes: Regimes | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        lines = [table([*self.states, "Eigenvalues", "Stability"], [_row(point) for point in self.equilibria])]
        if any(point.stability == "borderline" for point in self.equilibria):
            lines.append("Borderline: an eigenvalue's real part is zero to within rounding, so it decides nothing.")
        if self.regime and self._regimes:
            lines.append(f"Regime: {self.regime} ({self._regimes.meanings[self.regime]}).")
            for name, verdict in self.conditions.items():
                lines.append(f"Condition {name}, {self._regimes.condition_meanings[name]}: {verdict}.")
        return "\n".join(lines)


def _row(point: Equilibrium) -> list[str]:
    eigenvalues = ", ".join(f"{value if value.imag else value.real:.4g}" for value in point.eigenvalues)
    return [*(f"{value:.7g}" for value in point.state), eigenvalues, point.stability]


def analyze(
    case: str | os.PathLike[str] | Model, *, portrait: str | os.PathLike[str] | None = None, **inputs: float
) -> Analysis:
    """Find the equilibria of a continuous-time model of two species, and their stability.

    Each control is held at its lower bound.

    Parameters
    ----------
    case : str, path or Model
        A case, a model or a scenario file.
    portrait : str or path, optional
        A PNG, PDF or SVG file in which to draw the phase portrait, with isoclines and basins of attraction.
    **inputs : float
        Values that override the case's, in the units that ``planktide list MODEL`` shows.

    Returns
    -------
    Analysis
        With the attributes ``states``, ``equilibria``, ``regime`` and ``conditions``.

    Raises
    ------
    ValueError
        If the model is not an ODE of two species, or a whole line of states is in equilibrium.

    Examples
    --------
    >>> import planktide
    >>> analysis = planktide.analyze("stocking-coexistence")
    >>> analysis.regime
    'coexistence'
    >>> [point.stability for point in analysis.equilibria if min(point.state) > 0]
    ['stable node']
    """
    source = {"model": case} if isinstance(case, Model) or ".py" in Path(case).name else case
    scenario = load_scenario(source, {"set": inputs})
    if scenario.sweep or has_rasters(scenario):
        raise RunError("analyze takes one set of numbers, not rasters or a sweep. Give a case and --set NAME=NUMBER.")
    model = model_of(scenario)
    if model.reads_time or scenario.forcing:
        raise RunError("A model that reads the time or has a forcing has no equilibria. Hold its inputs at numbers.")
    values = resolve(model, numbers_of(scenario))
    flow = Flow(model, values)
    equilibria = flow.equilibria()

    regimes = model.traits.regimes
    regime = list(regimes.meanings)[regimes.classify(values)] if regimes else None
    conditions = regimes.check_conditions(values) if regimes else {}
    if portrait is not None:
        from planktide.outputs.figures.portrait import write_portrait  # matplotlib is slow to import

        start = [float(values[state]) for state in model.states]
        write_portrait(Path(portrait), model, flow, equilibria, start, regime)
    return Analysis(model.states, equilibria, regime, conditions, regimes)
