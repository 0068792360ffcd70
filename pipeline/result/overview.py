"""A map's variables, averaged down to what figures and the report can show.

An overview is put together from blocks. A run makes those of a large map as it solves them, and so need not read its
result back; otherwise they are made from the stored values, by the same function.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from planktide.models.solvers.problem import Status
from planktide.result import variables

LARGEST_SIDE = 1200  # pixels in a figure's map; no panel shows more
MOST_STEPS = 25  # that the report's map shows
MOST_MAPS = 24
MOST_VALUES = 16_000_000  # in all the maps that the report shows, with or without data

SHARE_WITH_DATA = "share with data"  # of a pixel's cells; no variable can have this name

_TOTALS = [variables.of_run(variables.BIOMASS, run) for run in variables.RUNS]  # these are drawn from their parts

Arrays = dict[str, np.ndarray]
Window = tuple[slice, slice]


def picture_factor(shape: tuple[int, ...]) -> int:
    """How many cells wide a figure's pixel is."""
    return 2 ** max(math.ceil(math.log2(max(shape) / LARGEST_SIDE)), 0)


def evenly_spread(count: int, most: int) -> np.ndarray:
    """At most so many of `count` positions, from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


@dataclass(frozen=True)
class Detail:
    """How much of a result is shown. The factors are powers of two, in cells along the side of a pixel."""

    picture: int  # in figures
    explorer: int  # in the report's map
    steps: tuple[int, ...]  # the positions of those that it shows, among the saved ones
    maps: int

    @classmethod
    def of(cls, shape: tuple[int, int], maps: int, saved_steps: int, lengths: Iterable[int]) -> Detail:
        """`lengths` has each variable's number of steps, or 1."""
        picture = picture_factor(shape)
        per_map = math.prod(shape) * sum(min(size, MOST_STEPS) for size in lengths)
        shown = min(maps, MOST_MAPS, max(2 * MOST_VALUES // per_map, 2))
        factor = 2 ** max(math.ceil(math.log2(per_map * shown / MOST_VALUES) / 2), 0)
        return cls(picture, max(factor, picture), tuple(evenly_spread(saved_steps, MOST_STEPS).tolist()), shown)


@dataclass(frozen=True)
class Overview:
    """Each pixel is the mean of those of its cells that have a value. That of a status is the share that has failed."""

    pictures: Arrays  # a state at the last step, a control's mean, and any other variable as it is
    cubes: Arrays  # coarser, with the `Detail.steps` first; a control lacks the last, and others have a length of 1

    @classmethod
    def of_block(cls, values: Mapping[str, np.ndarray], by_interval: Iterable[str], detail: Detail) -> Overview:
        """From one map's variables in a block, whose corner is that of a pixel. `by_interval` names the schedules."""
        status, controls = values[variables.STATUS], set(by_interval)
        pixels = _Pixels(status != Status.NO_DATA, detail)
        overview = cls({}, {SHARE_WITH_DATA: pixels.share_with_data[None]})
        for name, array in values.items():
            if name in (variables.STATUS, variables.UNCONTROLLED_STATUS):
                array = (array >= Status.NOT_CONVERGED).astype("float32")
            elif array.dtype.kind != "f" or name in (*variables.NOT_SUMMED, *_TOTALS):
                continue
            cells = pixels.gather(array)
            steps = list(detail.steps[:-1] if name in controls else detail.steps) if array.ndim == 3 else [0]
            overview.pictures[name] = pixels.picture(cells.mean(axis=0) if name in controls else cells[-1])
            overview.cubes[name] = pixels.cube(cells if len(steps) == len(cells) else cells[steps])
        return overview

    @classmethod
    def of_blocks(cls, shape: tuple[int, int], detail: Detail, parts: Iterable[tuple[Window, Overview]]) -> Overview:
        """A block with no data may be left out, or lack variables."""
        whole = cls({}, {})
        for window, part in parts:
            _paste(part.pictures, window, whole.pictures, shape, detail.picture)
            _paste(part.cubes, window, whole.cubes, shape, detail.explorer)
        return whole


def _paste(parts: Arrays, window: Window, wholes: Arrays, shape: tuple[int, int], factor: int) -> None:
    row, column = (side.start // factor for side in window)
    for name, part in parts.items():
        if name not in wholes:
            wholes[name] = np.full((*part.shape[:-2], *_coarse(shape, factor)), np.nan, part.dtype)
        wholes[name][..., row : row + part.shape[-2], column : column + part.shape[-1]] = part


def _coarse(shape: tuple[int, ...], factor: int) -> tuple[int, ...]:
    return tuple(-(-size // factor) for size in shape)


class _Pixels:
    """A block's cells that have data, in an order in which those of a pixel stand together, at both sizes of pixel."""

    def __init__(self, has_data: np.ndarray, detail: Detail) -> None:
        self._shape, self._detail = has_data.shape, detail
        rows, columns = _coarse(has_data.shape, detail.explorer)
        positions = np.full((rows * detail.explorer, columns * detail.explorer), -1)
        positions[: len(has_data), : has_data.shape[1]] = np.where(
            has_data, np.arange(has_data.size).reshape(has_data.shape), -1
        )
        inner = (detail.explorer // detail.picture, detail.picture)
        order = positions.reshape(rows, *inner, columns, *inner).transpose(0, 3, 1, 4, 2, 5).ravel()
        self._order = order[order >= 0]
        self._groups = {factor: self._group(factor) for factor in {detail.picture, detail.explorer}}

    def _group(self, factor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pixels that have data, where the cells of each begin, and how many they are."""
        row, column = np.divmod(self._order, self._shape[1])
        pixel = row // factor * _coarse(self._shape, factor)[1] + column // factor
        starts = np.flatnonzero(np.diff(pixel, prepend=-1))
        return pixel[starts], starts, np.diff(starts, append=len(pixel)).astype("float32")

    @property
    def share_with_data(self) -> np.ndarray:
        factor = self._detail.explorer
        return self._spread(self._groups[factor][2] / factor**2, factor)

    def gather(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, math.prod(self._shape)).take(self._order, axis=1)

    def picture(self, cells: np.ndarray) -> np.ndarray:
        return self._means(cells, self._detail.picture)

    def cube(self, cells: np.ndarray) -> np.ndarray:
        return self._means(cells, self._detail.explorer)

    def _means(self, cells: np.ndarray, factor: int) -> np.ndarray:
        _, starts, counts = self._groups[factor]
        if factor == 1 or not len(starts):
            return self._spread(cells, factor)
        sums = np.add.reduceat(cells, starts, axis=-1)
        if np.isnan(sums).any():
            known = ~np.isnan(cells)
            sums = np.add.reduceat(np.where(known, cells, 0), starts, axis=-1)
            counts = np.add.reduceat(known, starts, axis=-1, dtype=cells.dtype)
        return self._spread(sums / np.where(counts > 0, counts, np.nan), factor)

    def _spread(self, values: np.ndarray, factor: int) -> np.ndarray:
        shape = _coarse(self._shape, factor)
        whole = np.full((*values.shape[:-1], math.prod(shape)), np.nan, values.dtype)
        whole[..., self._groups[factor][0]] = values
        return whole.reshape(*values.shape[:-1], *shape)
