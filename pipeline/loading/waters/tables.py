"""The further tables of a water body: its segments, flows and measures, and plans that go by their names."""

from collections.abc import Iterator
from contextlib import contextmanager

from planktide.grids.readers.estuary.columns import reading
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import Table, TableOptions
from planktide.inputs.runs import Provenance
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of


@contextmanager
def table_at(reference: Reference, scenario: Scenario, provenance: Provenance) -> Iterator[Table]:
    """A refusal meanwhile names the file. Afterwards the `provenance` has the file, and how it was read."""
    origin, picks = origin_of(reference)
    with reading(origin):
        yield (table := open_table(origin, TableOptions.of(picks, scenario.day_order)))
    provenance.add(files=[origin], notes=table.notes, warnings=table.warnings)
