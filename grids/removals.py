"""Count the values that a file holds but the reader takes for no data, so that none goes unannounced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from planktide.grids.fields import Field
from planktide.grids.raster import Raster, crop
from planktide.grids.text import agreeing

UNDECLARED_FILL = -np.inf  # stands for a customary fill value in a field of removed values
FLAGGED = np.inf  # and this for a value that a quality flag rejects


@dataclass(frozen=True)
class Removals:
    """In the file's own cells."""

    undeclared_fills: int = 0
    out_of_range: int = 0
    lowest: float = np.inf  # of the values that are out of range
    highest: float = -np.inf
    flagged: int = 0

    @classmethod
    def of(cls, removed: np.ndarray) -> Removals:
        outside = removed[np.isfinite(removed)]
        fills, flagged = (int(np.count_nonzero(removed == mark)) for mark in (UNDECLARED_FILL, FLAGGED))
        return cls(fills, outside.size, outside.min(initial=np.inf), outside.max(initial=-np.inf), flagged)

    def __add__(self, other: Removals) -> Removals:
        return Removals(
            self.undeclared_fills + other.undeclared_fills,
            self.out_of_range + other.out_of_range,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.flagged + other.flagged,
        )

    def notes(self, chlorophyll: bool) -> list[str]:
        """Chlorophyll can never have one of the customary fill values, so those are no cause for a warning."""
        return self._about_fills() if chlorophyll else []

    def warnings(self, chlorophyll: bool) -> list[str]:
        warnings = [] if chlorophyll else self._about_fills()
        if self.out_of_range:
            warnings.append(
                agreeing(
                    self.out_of_range,
                    f"{self.out_of_range:,} [cell|cells], with values from {self.lowest:.4g} to {self.highest:.4g}, "
                    "[is|are] outside the file's own valid range and [counts|count] as no data. That range is often "
                    "out of date; to keep [it|them], pass --ignore-valid-range.",
                )
            )
        if self.flagged:
            warnings.append(
                agreeing(
                    self.flagged,
                    f"{self.flagged:,} [value is|values are] bad by the file's own quality flags, and [counts|count] "
                    "as no data.",
                )
            )
        return warnings

    def told_of(self, raster: Raster) -> Raster:
        """The raster with these removals among its notes and warnings, and none left to count."""
        raster = replace(raster.noting(*self.notes(raster.positive)), removed=())
        return reduce(Raster.warning, self.warnings(raster.positive), raster)

    def _about_fills(self) -> list[str]:
        if not self.undeclared_fills:
            return []
        return [
            agreeing(
                self.undeclared_fills,
                f"{self.undeclared_fills:,} [cell holds|cells hold] a customary fill value that the file does not "
                "declare, and [counts|count] as no data. To keep [it|them], pass --only-declared-fills.",
            )
        ]


class RemovalWindow(NamedTuple):
    """A window on a field of removed values."""

    field: Field
    window: tuple[slice, slice]


def pieces(raster: Raster) -> Iterator[RemovalWindow]:
    """What must be read to count the removals under the raster's grid."""
    for removed in raster.removed:
        part = raster.grid if raster.grid.lines_up_with(removed.grid) else crop(removed.grid, raster.grid.box)
        if part is not None:
            yield from (
                RemovalWindow(field, window) for field in removed.placed(part).fields for window in part.windows()
            )


def count_piece(piece: RemovalWindow) -> Removals:
    return Removals.of(piece.field.read(*piece.window))


def count_removals(raster: Raster, each: Callable[..., Iterable[Removals]] = map) -> Removals:
    """`each` applies a function to a list, as `map` does, and may use several workers."""
    return sum(each(count_piece, list(pieces(raster))), Removals())
