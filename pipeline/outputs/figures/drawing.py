"""All that a result's figures are drawn from. This module is quick to import, as it needs no drawing library."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from planktide.result.reader import Map, Result
from planktide.result.summary import Summary
from planktide.result.totals import Totals

if TYPE_CHECKING:
    from shapely import MultiPolygon

    from planktide.outputs.figures.atlas import Atlas


@dataclass(frozen=True)
class Drawing:
    result: Result
    totals: Totals
    summary: Summary
    shown: Sequence[Map]
    step: int
    land: MultiPolygon | None = None

    @classmethod
    def of(cls, result: Result, totals: Totals, summary: Summary, shown: Sequence[Map], step: int | None) -> Drawing:
        """The `shown` maps at `step`, which is by default the last."""
        drawing = cls(result, totals, summary, shown, summary["steps"] if step is None else step)
        if result.grid is None:
            return drawing
        from planktide.grids.coastlines import land

        return replace(drawing, land=land(result.grid))

    @cached_property
    def atlas(self) -> Atlas:
        from planktide.outputs.figures.atlas import Atlas
        from planktide.outputs.figures.pictures import Pictures

        assert self.result.grid is not None
        return Atlas(Pictures(self.result, self.result.grid), self.land)

    def for_the_helper(self) -> Drawing:
        """With the shown maps already read, so that each of its processes need not read them."""
        shown = self.shown if self.result.grid else []
        overviews = self.result.overviews | {position: self.result.overview(position) for position in shown}
        return replace(self, result=replace(self.result, overviews=overviews))
