"""Fill a draft folder with the tables, figures and report of a run, a calibration, a fit or the papers' cases.

Figures and maps are imported where they are drawn, since matplotlib and the geographic libraries are slow to import.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from planktide.outputs import csv_files, fit_tables
from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.allocation import is_allocated
from planktide.outputs.decision.workbook import write_workbook
from planktide.outputs.look import Look
from planktide.outputs.papers import Comparison
from planktide.outputs.report.page import write_report
from planktide.outputs.report.run import run_contents
from planktide.outputs.terms import has_biomass
from planktide.result import files
from planktide.result.calibration import CALIBRATION_VERSION, FIT_VERSION, CalibrationDescription, Example
from planktide.result.fit import STATE, description_of
from planktide.result.reader import Map, Result
from planktide.result.summary import Summary, shown_maps
from planktide.result.totals import Totals
from planktide.scenario.cases import papers
from planktide.version import __version__

if TYPE_CHECKING:
    from planktide.grids.space.grid import Grid

log = logging.getLogger(__name__)


def write_run(folder: Path, result: Result, totals: Totals, summary: Summary) -> None:
    """Write a run's tables and report, and the GeoTIFFs and figures that its scenario asks for."""
    csv_files.write_run_tables(folder, result, summary)
    if (advice := Advice.of(result)) and is_allocated(advice):
        write_workbook(folder / files.WORKBOOK, advice)
    if result.zones:
        (folder / files.ZONE_SHAPES).write_text(result.zones.to_geojson(), encoding="utf-8")
    if result.grid and result.scenario["format"] == "geotiff":
        _write_geotiffs(folder / files.GEOTIFFS, result, result.grid)
    shown = shown_maps(result, summary)
    if result.scenario["figures"]:
        write_figures_and_report(result, totals, summary, folder, shown)
    else:
        write_report(folder, figures={}, explorer=None, **run_contents(result, summary, shown))


def write_figures_and_report(
    result: Result,
    totals: Totals,
    summary: Summary,
    folder: Path,
    shown: Sequence[Map],
    step: int | None = None,
    picture_format: str = "png",
    animate: bool = False,
    look: Look | None = None,
) -> None:
    """Draw the `shown` maps at `step`, which is by default the last. Colour limits are those of the populations."""
    from planktide.outputs.figures.catalogue import Drawing, figure_makers
    from planktide.outputs.figures.images import save_figures

    look, drawing = look or Look(), Drawing.of(result, totals, summary, shown, step)
    makers, populations = figure_makers(drawing), {*result.model["states"], "total_biomass", "levels"}
    looks = {name: look if name in populations else look.without_limits() for name in makers}
    figures, explorer = save_figures(folder, makers, picture_format, looks), None
    if drawing.atlas and summary["cells"]["solved"]:
        from planktide.outputs.report.explorer import explorer_of

        explorer = explorer_of(drawing.atlas, summary)
    if drawing.atlas and animate:
        from planktide.outputs.figures.maps.sheets import write_animation

        name = "total_biomass.gif" if has_biomass(result) else "plume.gif"
        write_animation(folder / files.FIGURES / name, drawing.atlas, look)
    contents = run_contents(result, summary, shown)
    write_report(folder, figures=figures, explorer=explorer, figure_width=look.width, **contents)


def write_calibration(
    folder: Path,
    data: xr.Dataset,
    description: CalibrationDescription,
    examples: list[Example],
    checksums: Mapping[str, str],
) -> dict[str, Any]:
    """Write a calibration's table, figures and report. Give its summary, which lacks ``inputs`` and ``files``."""
    from planktide.outputs.figures.hindcast import calibration_figures
    from planktide.outputs.figures.images import save_figures

    if "response" in description:
        csv_files.write_response(folder, description["response"])
    if "network" in description:
        csv_files.write_exchange(folder, description["network"])
    figures = save_figures(folder, calibration_figures(data, description, examples))
    write_report(folder, "calibration.html", figures, checksums, about=description)
    return {"calibration_version": CALIBRATION_VERSION, "planktide_version": __version__, **description}


def write_fit(folder: Path, data: xr.Dataset, checksums: Mapping[str, str]) -> dict[str, Any]:
    """Write a fit's tables, figures and report. Give its summary, which lacks ``inputs`` and ``files``."""
    from planktide.outputs.figures.fit import fit_figures
    from planktide.outputs.figures.images import save_figures

    about, correlations = description_of(data), fit_tables.correlation_table(data)
    csv_files.write_fit_tables(folder, data)
    figures, states = save_figures(folder, fit_figures(data)), data[STATE].values.tolist()
    write_report(folder, "fit.html", figures, checksums, about=about, correlations=correlations, states=states)
    summary = {"calibration_version": FIT_VERSION, "planktide_version": __version__, **about}
    del summary["declaration"]  # whose infinite limits are not JSON
    return summary


def write_papers(folder: Path, solved: Sequence[tuple[Result, Comparison]]) -> None:
    """Write a figure of each solved case, and the report that sets them beside their papers."""
    from planktide.outputs.figures.catalogue import paper_figures
    from planktide.outputs.figures.images import save_figures

    by_paper = []
    for paper in papers().values():
        its_cases = [(result, own) for result, own in solved if own.case.model.name in paper["models"]]
        by_paper.append((paper, its_cases))
    write_report(folder, "papers.html", save_figures(folder, paper_figures(solved)), {}, by_paper=by_paper)


def _write_geotiffs(folder: Path, result: Result, grid: Grid) -> None:
    """A file for each variable and map, with a band for each step."""
    from planktide.grids.writers.geotiff import write_cog

    log.debug("Writing GeoTIFFs.")
    folder.mkdir()
    labels = [re.sub(r"[^\w.-]+", "_", result.label(position)) for position in result.maps()]
    if len(set(labels)) < len(labels):  # swept values that agree in their first digits
        labels = [f"{number}_{label}" for number, label in enumerate(labels)]
    for position, label in zip(result.maps(), labels, strict=True):
        for name, array in result.at(position).data_vars.items():
            bands = {str(name): array}
            if array.ndim == 3:
                dim = array.dims[0]
                bands = {f"{name} {dim} {band[dim].item()}": band for band in array}
            write_cog(folder / (f"{name}_{label}.tif" if result.map_dims else f"{name}.tif"), grid, bands)
