"""Write what goes beside a stored fit to counts: its tables, summary, figures and report."""

import csv
import json
import logging
from pathlib import Path

import xarray as xr

from planktide.outputs.report.page import write_fit_report
from planktide.result import files
from planktide.result.fit import FIT_VERSION, description_of
from planktide.version import __version__

log = logging.getLogger(__name__)


def write_fit_outputs(data: xr.Dataset, checksums: dict[str, str], folder: Path) -> list[str]:
    """Give the names of all the fit's files."""
    from planktide.outputs.figures.fit import fit_figures
    from planktide.outputs.figures.images import save_figures  # matplotlib is slow to import

    log.debug("Drawing figures and the report.")
    about = description_of(data)
    (folder / files.FIGURES).mkdir()
    figures = save_figures(fit_figures(data), folder / files.FIGURES)
    write_fit_report(folder / files.REPORT, data, checksums, figures)
    tables = {
        files.ESTIMATES: {name: name for name in ("parameter", "estimate", "standard_error", "low", "high", "verdict")},
        files.FITTED_COUNTS: {
            name.removeprefix("count_"): name for name in ("count_time", "count_state", "counted", "fitted", "residual")
        },
    }
    for file, columns in tables.items():
        with (folder / file).open("w", newline="", encoding="utf-8") as opened:
            rows = zip(*(data[name].values.tolist() for name in columns.values()), strict=True)
            csv.writer(opened).writerows([list(columns), *rows])

    written = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    names = [files.CALIBRATION, files.SUMMARY, *written]
    summary = {"calibration_version": FIT_VERSION, "planktide_version": __version__, **about}
    del summary["declaration"]  # whose infinite limits are not JSON
    summary |= {"inputs": checksums, "files": names}
    (folder / files.SUMMARY).write_text(json.dumps(summary, indent=1), encoding="utf-8")
    return names
