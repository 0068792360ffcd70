"""A problem, and those of its model's inputs that are one number everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass

from planktide.models.declaration.inputs import Values, resolve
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

    def unit_of(self, name: str) -> str:
        """That of an input, or of a control."""
        model = self.model
        return model.control_labels[name][0] if name in model.controls else model.rule(name).unit
