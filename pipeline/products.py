"""Everything that is made from a stored result: summary, tables, GeoTIFFs, figures and report."""

import json
import logging
import re
import time
from pathlib import Path
from typing import Any

from planktide import tables
from planktide.results import Result
from planktide.summary import Summary, summarise
from planktide.totals import Totals

log = logging.getLogger(__name__)


def write_products(result: Result, totals: Totals, folder: Path, seconds: dict[str, Any]) -> Summary:
    started, summary = time.perf_counter(), summarise(result, totals)
    (folder / "scenario.toml").write_text(result.data.attrs["scenario"], encoding="utf-8")
    if result.zones:
        (folder / "zones.geojson").write_text(result.zones.to_geojson(), encoding="utf-8")
        tables.write_csv(folder / "zones.csv", list(summary["zones"][0]), (row.values() for row in summary["zones"]))
    if result.kind == "cell" and summary["cells"]["solved"]:
        tables.write_trajectories(folder / "trajectories.csv", result)
    if result.kind == "sweep" and summary["cells"]["total"] <= tables.MAX_SWEEP_ROWS:
        tables.write_sweep(folder / "sweep.csv", result)
    if result.scenario["format"] == "geotiff":
        _write_geotiffs(result, folder / "geotiff")
    if result.scenario["figures"]:
        from planktide.plotting import draw  # matplotlib is slow to import

        draw(result, totals, summary, folder)
    else:
        from planktide.report import write_report

        write_report(folder / "report.html", result, summary)
    made = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    summary |= {
        "seconds": seconds | {"products": time.perf_counter() - started},
        "files": [result.name, "summary.json", *made],
    }
    (folder / "summary.json").write_text(json.dumps(summary, indent=1), encoding="utf-8")
    return summary


def _write_geotiffs(result: Result, folder: Path) -> None:
    """A file for each variable and map, with a band for each step."""
    from planktide.grids.geotiff import write_cog

    assert result.grid is not None
    log.info("Writing GeoTIFFs.")
    folder.mkdir()
    labels = [re.sub(r"[^\w.-]+", "_", result.label(position)) for position in result.maps()]
    if len(set(labels)) < len(labels):  # swept values that agree in their first digits
        labels = [f"{number}_{label}" for number, label in enumerate(labels)]
    for position, label in zip(result.maps(), labels, strict=True):
        for name, array in result.at(position).data_vars.items():
            dim = array.dims[0]
            bands = (
                {f"{name} {dim} {band[dim].item()}": band for band in array} if array.ndim == 3 else {str(name): array}
            )
            write_cog(folder / (f"{name}_{label}.tif" if result.map_dims else f"{name}.tif"), result.grid, bands)
