"""The names and CF attributes of a result. `solve` and the stored file share them."""

import json
from typing import Any

import numpy as np

from planktide import __version__
from planktide.models.declaration import Model
from planktide.models.inputs import CHLOROPHYLL, Values, evaluate, is_known
from planktide.models.solvers.problem import Problem, Status

FORMAT_VERSION = 1
RUNS = {"uncontrolled": "without control", "controlled": "with control"}

_MEANINGS = {
    "step": "steps since the start",
    "interval": "step at whose start the control is chosen",
    "objective_controlled": "benefit less cost, with control",
    "objective_uncontrolled": "benefit, without control",
    "cost": "cost of control over all steps",
    "residual": "optimality residual",
    "status": "outcome of the solver",
    "iterations": "iterations of the solver",
    "failed_state": "position among the states of the first to fail, from 0; -1 if none",
    "failed_step": "step at which a state first failed; -1 if none",
    "objective_spread": "best less worst objective among the starts that converged",
    "starts_disagree": "1 where starts reached different optima",
}


def variable_attributes(model: Model) -> dict[str, dict[str, Any]]:
    """For every name that a result of `model` can hold."""
    labels = {name: (rule.unit, rule.meaning or name) for name, rule in model.inputs.items()}
    labels |= {name: ("1", meaning) for name, meaning in _MEANINGS.items()}
    labels |= {
        CHLOROPHYLL: ("mg m-3", "chlorophyll-a"),
        "cell_area": ("km2", "area that the cell counts for in totals"),
    }
    for state in model.states:
        unit, meaning = labels[state]
        labels |= {f"{state}_{run}": (unit, f"{meaning}, {words}") for run, words in RUNS.items()}
    for control, (unit, meaning) in model.control_labels.items():
        labels |= {
            control: (unit, meaning or control),
            f"{control}_mean": (unit, f"{meaning or control}, mean over the steps"),
        }
    attributes: dict[str, dict[str, Any]] = {
        name: {"long_name": text, "units": unit} for name, (unit, text) in labels.items()
    }
    attributes[CHLOROPHYLL]["standard_name"] = "mass_concentration_of_chlorophyll_a_in_sea_water"
    attributes["status"] = {
        "long_name": _MEANINGS["status"],
        "flag_values": np.array(list(Status), "int8"),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    return attributes


def global_attributes(problem: Problem, numbers: Values) -> dict[str, Any]:
    """`numbers` holds the inputs that are the same in every cell, derived ones too."""
    model = problem.model
    description = {
        "description": model.description,
        "states": model.states,
        "controls": model.controls,
        "time_unit": model.time_unit,
        "thresholds": {k: float(evaluate(f, numbers)) for k, f in model.thresholds.items() if is_known(f, numbers)},
        "inputs": {
            name: {
                "value": float(numbers[name]) if name in numbers else None,
                "default": str(model.derived.get(name, f"{rule.default:g}")),
                "unit": rule.unit,
                "meaning": rule.meaning,
            }
            for name, rule in model.inputs.items()
        },
    }
    return {
        "Conventions": "CF-1.8",
        "title": f"The model '{model.name}' with and without control",
        "source": f"planktide {__version__}",
        "history": f"Solved by planktide {__version__} ({problem.method})",
        "planktide_version": __version__,
        "format_version": np.int32(FORMAT_VERSION),
        "model": model.name,
        "model_description": json.dumps(description),
    }
