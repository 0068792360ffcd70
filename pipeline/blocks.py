"""How many cells are solved at once."""

from collections.abc import Sequence

from planktide.models.solvers.problem import Problem

SIDE = 512  # of a square block on a map; readers use the same
_VALUES = 24_000_000  # in one block's results, which bounds a worker's memory whatever the horizon
_SQP_SIDE = 32  # that method is thousands of times slower, and progress should still show


def values_per_cell(problem: Problem) -> int:
    return sum(problem.shape(output, (1,))[0] for output in problem.outputs.values())


def block_shape(problem: Problem, shape: Sequence[int]) -> tuple[int, ...]:
    """Square in the last two dimensions where they are large, then as deep in the others as there is room."""
    side = _SQP_SIDE if problem.method == "sqp" else SIDE
    while side > 1 and side * side * values_per_cell(problem) > _VALUES:
        side //= 2
    room, block = side * side, []
    for position, size in enumerate(reversed(shape)):
        block.append(max(min(size, room, side if position < 2 <= len(shape) else room), 1))
        room //= block[-1]
    return tuple(block[::-1])
