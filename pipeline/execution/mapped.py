"""What a map holds beside the solver's own variables, so that all that is drawn can be had as numbers."""

from collections.abc import Callable, Container
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from planktide.execution.regions import Arrays, Region
from planktide.inputs.cells import MapInputs
from planktide.models.declaration.inputs import Value, Values, evaluate, is_known
from planktide.models.declaration.traits import Regimes
from planktide.models.solvers.problem import Problem
from planktide.result.variables import (
    BIOMASS,
    REGIME,
    RUNS,
    STEP,
    Variable,
    axes,
    input_variable,
    of_run,
    threshold_name,
)


class DerivedMap(NamedTuple):
    variable: Variable
    values: Callable[[Region, Arrays], np.ndarray]  # in a block's shape, from its region and its solved variables


def mapped_variables(cells: MapInputs, taken: Container[str]) -> dict[str, DerivedMap]:
    """Total biomass, the input layers, any thresholds that differ between cells, and the regime.

    A name that is `taken`, by a variable or a dimension, stays its owner's. A layer then gets a suffix.
    """
    model, steps = cells.problem.model, axes(cells.problem)[STEP]
    layers = cells.layers

    def of_inputs(variable: Variable, formula: Callable[[Values], Value]) -> DerivedMap:
        return DerivedMap(variable, partial(_of_inputs, variable, formula, steps))

    found = {} if cells.problem.has_levels else _totals(cells.problem)
    for name in (*layers.rasters, *layers.forcings):
        if name in (cells.parameters.observed, *layers.calibrated) or name not in model.inputs:
            continue
        declared = input_variable(model, name)
        layer = Variable(declared.long_name, declared.units, dimension=STEP if name in layers.forcings else None)
        found[f"{name}_input" if name in taken else name] = of_inputs(layer, itemgetter(name))
    uniform = cells.parameters.uniform
    for state, formula in model.thresholds.items():
        if not is_known(formula, uniform):
            threshold = Variable(f"Allee threshold of {state}", model.inputs[state].unit, dimension=STEP)
            found[threshold_name(state)] = of_inputs(threshold, partial(evaluate, formula))
    if (regimes := model.traits.regimes) and not cells.by_step:
        found[REGIME] = of_inputs(_regime_variable(regimes), regimes.classify)
    return {name: mapped for name, mapped in found.items() if name not in taken}


def _totals(problem: Problem) -> dict[str, DerivedMap]:
    model = problem.model
    populations = [s for s in problem.reported_states if not (model.source and s in model.source.loads)]
    states = [s for s in populations if model.inputs[s].unit == model.inputs[populations[0]].unit]
    return {
        of_run(BIOMASS, run): DerivedMap(
            Variable(f"{' + '.join(states)}, {words}", model.inputs[states[0]].unit, dimension=STEP),
            partial(_total, [of_run(state, run) for state in states]),
        )
        for run, words in RUNS.items()
        if states
    }


def _total(names: list[str], _: Region, solved: Arrays) -> np.ndarray:
    return reduce(np.add, (solved[name] for name in names))


def _of_inputs(
    variable: Variable, formula: Callable[[Values], Value], steps: np.ndarray, region: Region, _: Arrays
) -> np.ndarray:
    """A formula of the inputs, as the run used them."""
    packed = np.asarray(formula(region.sites[0].values), float)
    if variable.dimension:
        packed = np.broadcast_to(packed[steps] if packed.ndim == 2 else packed, (len(steps), region.width))
    return region.unpack(packed + np.zeros(region.width), variable.empty)


def _regime_variable(regimes: Regimes) -> Variable:
    flags = {"flag_values": np.arange(len(regimes.meanings), dtype="int8"), "flag_meanings": " ".join(regimes.meanings)}
    return Variable(f"{regimes.title.lower()}; -1 if no data", None, dtype="int8", empty=-1, more_attributes=flags)
