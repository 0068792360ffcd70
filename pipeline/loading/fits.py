"""What a run takes from a fit to counts: its parameters, and its last state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from planktide.errors import RunError
from planktide.grids.time.date_text import DAY_FIRST, parse_date
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import Provenance
from planktide.loading.timeline import Timeline
from planktide.models.declaration.inputs import evaluate, overruled_inputs
from planktide.models.declaration.model import Model
from planktide.models.declaration.text_form import model_from_table
from planktide.models.declaration.tracing import names_in
from planktide.models.registry import built_in
from planktide.result.fit import NOT_FIXED, FitUse, StoredFit
from planktide.scenario.loading import has_rasters, has_transport
from planktide.scenario.options import Scenario

_FAR_ABOVE = 3.0  # times the last count, from which a start would promise a safety that is not there


def from_the_last_count(scenario: Scenario, fit: StoredFit, own: Parameters, provenance: Provenance) -> Timeline:
    """The scenario's `own` parameters, completed by the fit's. What the scenario gives replaces what the fit would."""
    about, model, given = fit.description, own.model, {*own.numbers, *own.varying}
    _check_model(fit, model)
    if has_transport(scenario):
        raise RunError("A fit to counts is of one place, so its run takes no currents or sources. Drop those.")
    if lacking := [name for name, mean in about["changing"].items() if mean is None and name not in given]:
        raise RunError(
            f"In the fit, {lacking[0]} followed both the first state and something that changed over time, so a run "
            "from the last state cannot tell what it is. Give it, with --set or --forcing."
        )
    if gone := [state for state in about["last_zeros"] if state not in {*given, *scenario.vary}]:
        raise RunError(
            f"The last count of {gone[0]} is 0, and the fit cannot tell whether they are gone or were missed. Say what "
            f"the plan starts from: --set {gone[0]}=0, or the number that you think is left."
        )
    if not fit.process_noise.any():
        for state, count in fit.last_counts.items():
            if state not in {*given, *scenario.vary} and fit.values[state] > _FAR_ABOVE * count > 0:
                raise RunError(
                    f"With no process noise, the fit ends at {fit.values[state]:.3g} for {state}, but the last count "
                    f"is {count:g}. Fit again without --process-noise 0, or say what is left, as in "
                    f"--set {state}={count:g}."
                )
    means = {name: mean for name, mean in about["changing"].items() if mean is not None and name not in given}
    offered = about["assumed"] | means | fit.values
    taken = {name: value for name, value in offered.items() if name not in given and name in model.inputs}

    layers = {name for name in own.varying if name not in scenario.sweep and name in model.inputs}
    overruled = overruled_inputs(model, {*given, *taken})
    if has_rasters(scenario) and layers and layers <= set(overruled):
        name = min(layers)
        raise RunError(
            f"{name} only makes the default of {' and '.join(overruled[name])}, which the fit gives, so every cell "
            "would have the same result. Give a raster of that instead, with --set NAME=FILE."
        )

    provenance.description["fit"] = FitUse(
        counts=about["counts"],
        period=about["period"],
        last=about["last"],
        estimates=about["estimates"],
        forecast=about["forecast"],
        doubts=about["doubts"],
        time_label=about["time_label"],
        last_date=about["last_date"],
        counted_after=about["counted_after"],
        inputs=[name for name in fit.values if name in taken],
        kept_fixed={name: value for name, value in about["assumed"].items() if name in taken and value},
    )
    if "sampling" in about:
        provenance.description["fit"]["sampling"] = about["sampling"]
    provenance.add(warnings=_departures(fit, scenario, own, means))
    problem = replace(own.problem, model=model.starting_at(about["elapsed"]))
    date = parse_date(about["last_date"], DAY_FIRST) if about["last_date"] else None
    parameters = Parameters(problem, {**taken, **own.numbers}, own.varying)
    return Timeline(parameters, (date,), follows_counts=True, count_date=date)


def _check_model(stored: StoredFit, model: Model) -> None:
    """Costs, benefits and bounds may have been changed since the fit, but the dynamics may not."""
    about = stored.description
    if about["model"] != model.name:
        raise RunError(
            f"The calibration is a fit of the model '{about['model']}', and this run is of '{model.name}'. Run that "
            f"model, or fit '{model.name}' to the counts."
        )
    then = built_in(about["model"]) if about["declaration"] is None else model_from_table(about["declaration"])
    if not _have_one_dynamics(then, model, {*stored.values, *about["assumed"], *about["changing"]}):
        raise RunError(
            f"The equations of '{model.name}' are not those that were fitted, so the estimates do not hold for them. "
            "Fit it again."
        )


def _have_one_dynamics(then: Model, now: Model, carried: set[str]) -> bool:
    """By their values at random points, so that it does not matter how they are written."""
    if (then.states, then.continuous, then.time_unit) != (now.states, now.continuous, now.time_unit):
        return False

    def formulas(model: Model) -> list[sympy.Expr]:
        followed = {name: formula for name, formula in model.derived.items() if name not in carried}
        dynamics = list(model.dynamics)
        for name, formula in reversed(followed.items()):
            dynamics = [
                own.xreplace({part: formula for part in own.free_symbols if part.name == name}) for own in dynamics
            ]
        return dynamics

    earlier, later = formulas(then), formulas(now)
    if earlier == later:
        return True
    random = np.random.default_rng(0)
    points = {name: np.exp(random.normal(0, np.linspace(0.1, 5, 256))) for name in sorted(names_in(*earlier, *later))}
    points |= dict.fromkeys(set(now.controls) - set(then.controls), np.zeros(256))  # which was 0 during the counts
    return all(
        np.allclose(evaluate(one, points), evaluate(other, points), rtol=1e-7, atol=1e-12, equal_nan=True)
        for one, other in zip(earlier, later, strict=True)
    )


def _departures(stored: StoredFit, scenario: Scenario, own: Parameters, means: dict[str, float]) -> Iterator[str]:
    about, model = stored.description, own.model
    for name, value in (about["assumed"] | stored.values).items():
        is_given = name in (*scenario.sweep, *scenario.forcing) or scenario.set.get(name, value) != value
        if is_given or (name in scenario.vary and name in stored.values):
            yield (
                f"This run gives {name} itself, in place of the fit's {value:.6g}. All else stays as it was fitted "
                "with that value."
            )
    for name, mean in means.items():
        yield (
            f"{name} changed over time in the fit. The run holds it at its mean, {mean:.6g}. To give its future, pass "
            f"--forcing {name}=FILE or --set {name}=NUMBER."
        )
    if model.reads_time:
        yield f"The model's time goes on from the counts, so it starts at {about['elapsed']:g}. Any discount does too."
    unfixed = [row["name"] for row in about["estimates"] if row["verdict"] == NOT_FIXED]
    if unfixed := [name for name in unfixed if name not in scenario.set]:
        yield (
            f"The counts did not fix {', '.join(unfixed)}. As far as the plan depends on that, it rests on the fit's "
            "first guess, and so do its ranges."
        )
