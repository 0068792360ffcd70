"""The table of constants that a model's kernels read, laid out as `kernels/equations.py` says."""

from types import ModuleType

import numpy as np

from planktide.models.compiler.derivatives import needed_ahead
from planktide.models.compiler.tables import table
from planktide.models.declaration.inputs import Value, Values
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME


def changing_among(values: Values) -> frozenset[str]:
    """The inputs that change over the steps. `values` are as `resolve` gives them with `steps`."""
    return frozenset(name for name, value in values.items() if np.ndim(value) == 2)


def table_of_constants(
    kernel: ModuleType,
    model: Model,
    values: Values,
    count: int,
    steps: int,
    weight: Value,
    reusing: np.ndarray | None = None,
) -> np.ndarray:
    """For `count` cells, whose cost is multiplied by `weight`.

    A table that is given for `reusing` must have at least as many cells, and the same values of all inputs that are
    plain numbers. What follows from those alone is then not written again.
    """
    inputs = [*(values[name] for name in model.inputs), values[TIME] if model.reads_time else 0.0, weight]
    for name in needed_ahead(model, changing_among(values)):
        by_step = np.asarray(values[name])
        inputs.append(np.concatenate([by_step[1:], by_step[-1:]]))
    constants = (
        table(kernel.CONSTANTS + (steps + 1) * kernel.CHANGING, count) if reusing is None else reusing[:, :count]
    )
    with np.errstate(all="ignore"):
        for row, value in enumerate(kernel.cell_constants(*(np.asarray(value, float) for value in inputs))):
            if row in kernel.CHANGING_ROWS:
                constants[kernel.CONSTANTS + kernel.CHANGING_ROWS.index(row) :: kernel.CHANGING] = value
                constants[row] = _over_the_steps(kernel, row, value[:-1])
            elif reusing is None or np.ndim(value):
                constants[row] = value
    return constants


def _over_the_steps(kernel: ModuleType, row: int, by_step: np.ndarray) -> Value:
    """What the own row of a changing constant holds: a bound's extreme, and the mean of the cost's curvature."""
    if row < kernel.CURVATURE:
        return by_step.min(axis=0) if row < kernel.UPPER else by_step.max(axis=0)
    # Python's sum, whose rounding does not depend on the number of cells
    return sum(by_step) / len(by_step) if row < kernel.INITIAL else 0.0
