"""`analyze`: equilibria, stability, stocking's regime, and the phase portrait."""

import os
from dataclasses import dataclass
from pathlib import Path

from planktide import wording
from planktide.errors import RunError
from planktide.models import regimes
from planktide.models.declaration import Model
from planktide.models.equilibria import Equilibrium, Flow
from planktide.models.inputs import resolve
from planktide.models.stocking import rescale
from planktide.scenario import load_scenario


@dataclass(frozen=True)
class Analysis:
    """Each equilibrium has a `state`, its `eigenvalues` and its `stability`. The rest is for stocking alone."""

    states: tuple[str, ...]
    equilibria: list[Equilibrium]
    regime: str | None
    conditions: dict[str, str]

    def __str__(self) -> str:
        rows = [
            [
                *(f"{value:.7g}" for value in e.state),
                ", ".join(f"{v if v.imag else v.real:.4g}" for v in e.eigenvalues),
                e.stability,
            ]
            for e in self.equilibria
        ]
        lines = [wording.table([*self.states, "Eigenvalues", "Stability"], rows)]
        if any(equilibrium.stability == "borderline" for equilibrium in self.equilibria):
            lines.append("Borderline: an eigenvalue's real part is zero to within rounding, so it decides nothing.")
        if self.regime:
            lines.append(f"Regime: {self.regime} ({regimes.REGIMES[self.regime]}).")
            lines.append(f"Condition A4, sufficient for no interior equilibrium: {self.conditions['A4']}.")
            lines.append(f"Condition A6, sufficient for two interior equilibria: {self.conditions['A6']}.")
        return "\n".join(lines)


def analyze(
    case: str | os.PathLike[str] | Model, *, portrait: str | os.PathLike[str] | None = None, **inputs: float
) -> Analysis:
    """The long-run behaviour of a continuous-time model of two species.

    `case` is a case, a model or a scenario file, and `inputs` override its values. Controls are held at their
    lower bounds: the rate s1 for `stocking`, and zero for `plankton-ode` unless u_min or v_min is set.
    With `portrait`, a phase portrait is written to that PNG, PDF or SVG file.
    """
    own = isinstance(case, Model) or ".py" in Path(case).name
    scenario = load_scenario({"model": case} if own else case, {"set": inputs})
    if scenario.input or scenario.sweep or any(isinstance(value, str) for value in scenario.set.values()):
        raise RunError("analyze takes one set of numbers, not rasters or a sweep. Give a case and --set NAME=NUMBER.")
    model = scenario.find_model()
    values = resolve(model, scenario.set)
    flow = Flow(model, values)
    equilibria, scaled = flow.equilibria(), rescale(str(scenario.model), values)
    regime = list(regimes.REGIMES)[regimes.regime(**scaled)] if scaled else None
    if portrait is not None:
        _draw(Path(portrait), model, flow, equilibria, [values[state] for state in model.states], regime)
    return Analysis(model.states, equilibria, regime, regimes.conditions(**scaled) if scaled else {})


def _draw(
    path: Path, model: Model, flow: Flow, equilibria: list[Equilibrium], start: list[float], regime: str | None
) -> None:
    from planktide.figures.portrait import phase_portrait
    from planktide.figures.style import DPI, house_style, labelled

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise RunError(f"Cannot write a portrait as {path}. End its name in .png, .pdf or .svg.")
    labels = {
        s: labelled(wording.words(s), wording.biomass_unit(model.inputs[s].unit, model.states)) for s in model.states
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with house_style():
        title = f"Phase portrait of '{model.name}'" + f": {regime}" * bool(regime)
        phase_portrait(flow, equilibria, start, labels, title).savefig(path, dpi=DPI)
