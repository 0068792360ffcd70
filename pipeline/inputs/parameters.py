"""A problem, and those of its model's inputs that are one number everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass

from planktide.grids.units import LEAST_KELVIN
from planktide.models.declaration.inputs import Values, plain_defaults, resolve
from planktide.models.declaration.model import Model
from planktide.models.solvers.problem import Problem


@dataclass(frozen=True)
class Parameters:
    problem: Problem
    numbers: Mapping[str, float]
    varying: frozenset[str]  # the inputs that differ between cells or steps, or that the run itself finds

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def observed(self) -> str:
        """The name of the input that images or samples supply."""
        return self.model.traits.observed.name

    @property
    def uniform(self) -> Values:
        """The numbers, checked, with every default that follows from them alone."""
        return resolve(self.model, self.numbers, unknown=self.varying)


def unit_to_give(model: Model, name: str) -> str:
    """That to which data for an input or a control is converted. A difference of temperatures is taken as it is."""
    if name in model.controls:
        return model.control_labels[name][0]
    unit = model.rule(name).unit
    return "" if unit == "K" and plain_defaults(model).get(name, LEAST_KELVIN) < LEAST_KELVIN else unit
