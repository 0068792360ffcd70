"""What `planktide inspect` prints of a table of segments, of their flows or of measures."""

import re

import numpy as np

from planktide.grids.readers.estuary.measures import measures_in
from planktide.grids.readers.estuary.segments import flows_in, segments_in
from planktide.grids.readers.sources.loads import is_load
from planktide.grids.readers.tables.table import Column, Table
from planktide.outputs import notation


def estuary_lines(table: Table) -> list[str]:
    """There are none for any other table."""

    def column(pattern: str) -> Column | None:
        return next((own for own in table.columns if re.fullmatch(pattern, own.words)), None)

    if column("flows to"):
        given = segments_in(table)
        seaward = np.append(given.names, "sea")[given.below]
        return _shown({"Segment": given.names, "Flows to": seaward, "km2": given.areas, "m3": given.volumes})
    if column("measure|project") and column("source"):
        own = measures_in(table)
        amounts = {"t a year": own.removes, "Share": own.efficiency, "Capital": own.capital_cost}
        return _shown({"Measure": own.names, "Source": own.sources, **amounts, "Yearly cost": own.yearly_cost})
    if (segment := column("segment")) and column("flow") and not any(is_load(table, own) for own in table.columns):
        names = list(dict.fromkeys(segment.labels))
        return _shown({"Segment": names, "Mean flow in m3/s": flows_in(table, names).mean().to_numpy()})
    return []


def _shown(columns: dict[str, object]) -> list[str]:
    rows = zip(*map(np.asarray, columns.values()), strict=True)
    texts = [[notation.number(cell) if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    return [notation.table(list(columns), texts)]
