"""Write everything that goes beside a stored result."""

import json
import logging
import re
import time
from collections.abc import Sequence
from pathlib import Path

from planktide.outputs import tables
from planktide.outputs.decision.tables import write_sources_and_contributions
from planktide.outputs.look import Look
from planktide.outputs.report.page import write_report
from planktide.outputs.sea_tables import write_sources
from planktide.outputs.terms import has_biomass
from planktide.result import files
from planktide.result.reader import Map, Result
from planktide.result.summary import Seconds, Summary, shown_maps
from planktide.result.totals import Totals

log = logging.getLogger(__name__)


def write_outputs(result: Result, totals: Totals, summary: Summary, folder: Path, seconds: Seconds) -> None:
    """Add to `folder` what the result's scenario asks for, and list those files in the `summary`."""
    started = time.perf_counter()
    _write_tables(result, summary, folder)
    if result.scenario["format"] == "geotiff":
        _write_geotiffs(result, folder / files.GEOTIFFS)
    shown = shown_maps(result, summary)
    if result.scenario["figures"]:
        write_figures_and_report(result, totals, summary, folder, shown)
    else:
        write_report(folder / files.REPORT, result, summary, shown)

    written = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    summary["seconds"] = seconds | {"products": time.perf_counter() - started}
    summary["files"] = [result.name, files.SUMMARY, *written]
    (folder / files.SUMMARY).write_text(json.dumps(summary, indent=1), encoding="utf-8")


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
    log.debug("Drawing figures and the report.")
    from planktide.outputs.figures.catalogue import Drawing, figure_makers  # matplotlib is slow to import
    from planktide.outputs.figures.images import save_figures

    drawing, explorer = Drawing.of(result, totals, summary, shown, step), None
    (folder / files.FIGURES).mkdir(exist_ok=True)
    makers, look, populations = (
        figure_makers(drawing),
        look or Look(),
        {*result.model["states"], "total_biomass", "levels"},
    )
    looks = {name: look if name in populations else look.without_limits() for name in makers}
    figures = save_figures(makers, folder / files.FIGURES, picture_format, looks)
    if result.grid and summary["cells"]["solved"] and not result.decision:
        from planktide.outputs.report.explorer import explorer_of  # a single cell needs no geographic library

        explorer = explorer_of(drawing)
    if animate:
        from planktide.outputs.figures.maps.sheets import write_animation

        name = "total_biomass.gif" if has_biomass(result) else "plume.gif"
        write_animation(folder / files.FIGURES / name, drawing.atlas, shown[0], look)
    write_report(folder / files.REPORT, result, summary, shown, figures, explorer, look.width)


def _write_tables(result: Result, summary: Summary, folder: Path) -> None:
    if result.zones:
        (folder / files.ZONE_SHAPES).write_text(result.zones.to_geojson(), encoding="utf-8")
    if result.zones or result.decision:
        tables.write_zones(folder / files.ZONE_TABLE, summary["zones"])
    if "dates" in summary:
        tables.write_dates(folder / files.DATE_TABLE, summary["dates"])
    if result.decision:
        write_sources_and_contributions(folder, result)
        return
    if result.fed:
        write_sources(folder / files.SOURCE_TABLE, result)
    if result.kind == "cell" and summary["cells"]["solved"]:
        tables.write_trajectories(folder / files.TRAJECTORIES, result)
    if result.kind == "sweep" and summary["cells"]["total"] <= tables.MAX_SWEEP_ROWS:
        tables.write_sweep(folder / files.SWEEP_TABLE, result)


def _write_geotiffs(result: Result, folder: Path) -> None:
    """A file for each variable and map, with a band for each step."""
    from planktide.grids.writers.geotiff import write_cog

    assert result.grid is not None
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
            write_cog(folder / (f"{name}_{label}.tif" if result.map_dims else f"{name}.tif"), result.grid, bands)
