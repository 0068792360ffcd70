"""Cut a run's cells into blocks, each of which is read, solved and stored at once."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import product

from planktide.models.solvers.problem import Problem
from planktide.result.variables import solved_variables

SIDE = 512  # of a square block on a map; the readers use the same. Smaller ones are no faster, and make more files
_MOST_VALUES = 24_000_000  # in one block's results, which bounds a worker's memory whatever the horizon
_SQP_SIDE = 32  # that method is thousands of times slower, and progress should still show

Block = tuple[int, ...]  # its position among the blocks, along each of the cells' dimensions
Window = tuple[slice, ...]  # its cells, along each of those


@dataclass(frozen=True)
class Blocks:
    """An array of `shape`, cut into blocks of `block_shape`."""

    shape: tuple[int, ...]
    block_shape: tuple[int, ...]

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Blocks":
        """One block, or none if there is no cell."""
        return cls(shape, tuple(max(size, 1) for size in shape))

    @property
    def counts(self) -> list[int]:
        return [math.ceil(size / side) for size, side in zip(self.shape, self.block_shape, strict=True)]

    def all(self) -> list[Block]:
        return list(product(*map(range, self.counts)))

    def window(self, block: Block) -> Window:
        cuts = zip(block, self.block_shape, self.shape, strict=True)
        return tuple(slice(position * side, min((position + 1) * side, size)) for position, side, size in cuts)

    def within(self, window: Sequence[slice]) -> Iterator[tuple[Block, Window]]:
        """The blocks that make up a `window`, each with its own place in that."""
        sides = zip(window, self.block_shape, strict=True)
        for block in product(*(range(part.start // side, math.ceil(part.stop / side)) for part, side in sides)):
            pairs = zip(self.window(block), window, strict=True)
            yield block, tuple(slice(own.start - whole.start, own.stop - whole.start) for own, whole in pairs)

    def shape_of(self, block: Block) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.window(block))


def values_per_cell(problem: Problem, by_step: int = 0) -> int:
    """In the results, and in `by_step` further arrays that have a value for every step."""
    results = sum(math.prod(variable.shape(problem, ())) for variable in solved_variables(problem).values())
    return results + by_step * (problem.steps + 1)


def block_shape(problem: Problem, shape: Sequence[int], by_step: int = 0, members: int = 0) -> tuple[int, ...]:
    """The largest whose results, with `by_step` further arrays and an ensemble's, a worker can hold."""
    side = _SQP_SIDE if problem.method == "sqp" else SIDE
    while side > 1 and side * side * (values_per_cell(problem, by_step) + 4 * members) > _MOST_VALUES:
        side //= 2
    return square_block(shape, side)


def square_block(shape: Sequence[int], side: int) -> tuple[int, ...]:
    """Square in the last two dimensions where they are large, then as deep in the others as there is room for."""
    room = side * side
    sides: list[int] = []
    for size in reversed(shape):
        on_the_map = len(sides) < 2 <= len(shape)
        longest = min(side, room) if on_the_map else room
        sides.insert(0, max(min(size, longest), 1))
        room //= sides[0]
    return tuple(sides)


def bounded_reading(has_rasters: bool) -> AbstractContextManager[object]:
    """A context in which to read blocks. GDAL's own cache, a twentieth of the memory, would fill on a large file."""
    if not has_rasters:
        return nullcontext()
    import rasterio  # slow to import

    return rasterio.Env(GDAL_CACHEMAX=128 * 2**20)
