"""The one builder of reports. Each kind of report is a template, and Jinja escapes every name that goes into it."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import jinja2

from planktide.grids.text import agreeing
from planktide.outputs import fit_tables, notation, releases, sea_tables, tables
from planktide.outputs.decision import allocation, evidence, exchange, sentences, trust
from planktide.outputs.decision import tables as decision_tables
from planktide.outputs.look import PAGE_WIDTH
from planktide.outputs.terms import control_sentences
from planktide.result import files
from planktide.version import __version__

MOST_ROWS = 300  # in any table or list; the CSV and JSON files have the rest


def write_report(
    folder: Path, template: str, figures: Mapping[str, str], checksums: Mapping[str, str], **contents: object
) -> None:
    """Write report.html into `folder`, from the `template` beside this file and the `contents` that it reads.

    `figures` has each picture as a data URL, by name. Of the paths in `checksums`, only the files' names are shown.
    """
    inputs = [(Path(file).name, checksum) for file, checksum in checksums.items()]
    page = _environment().get_template(template).render(figures=figures, files=inputs, **contents)
    (folder / files.REPORT).write_text(page, encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    """Templates take their tables and sentences from the same modules as the command does."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(number=notation.number, unit=notation.unit, words=notation.words)
    environment.globals.update(
        version=__version__,
        figure_width=PAGE_WIDTH,
        most_rows=MOST_ROWS,
        agreeing=agreeing,
        control_sentences=control_sentences,
        decision_tables=decision_tables,
        allocation=allocation,
        evidence=evidence,
        exchange=exchange,
        fit_tables=fit_tables,
        notation=notation,
        releases=releases,
        sea_tables=sea_tables,
        sentences=sentences,
        tables=tables,
        trust=trust,
    )
    return environment
