"""Write what goes beside a stored calibration: its summary, figures and report."""

import json
import logging
from pathlib import Path

import xarray as xr

from planktide.outputs.decision.tables import write_response
from planktide.outputs.report.page import write_calibration_report
from planktide.result import files
from planktide.result.calibration import CALIBRATION_VERSION, CalibrationDescription, Example
from planktide.version import __version__

log = logging.getLogger(__name__)


def write_calibration_outputs(
    stored: Path, description: CalibrationDescription, examples: list[Example], checksums: dict[str, str], folder: Path
) -> list[str]:
    """Give the names of all the calibration's files."""
    from planktide.outputs.figures.hindcast import calibration_figures
    from planktide.outputs.figures.images import save_figures  # matplotlib is slow to import

    log.debug("Drawing figures and the report.")
    (folder / files.FIGURES).mkdir()
    with xr.open_dataset(stored, engine="netcdf4", cache=False) as data:
        figures = save_figures(calibration_figures(data, description, examples), folder / files.FIGURES)
    if "response" in description:
        write_response(folder / files.RESPONSE, description["response"])
    write_calibration_report(folder / files.REPORT, description, checksums, figures)

    written = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    names = [stored.name, files.SUMMARY, *written]
    versions = {"calibration_version": CALIBRATION_VERSION, "planktide_version": __version__}
    summary = {**versions, **description, "inputs": checksums, "files": names}
    (folder / files.SUMMARY).write_text(json.dumps(summary, indent=1), encoding="utf-8")
    return names
