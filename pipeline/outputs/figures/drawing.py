"""Choose the figures that a result gets, draw them, and keep small copies for the report."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from PIL import Image

from planktide.outputs.figures import curves
from planktide.outputs.figures.ranges import sensitivity
from planktide.outputs.figures.sources import source_figures
from planktide.outputs.figures.style import DPI, house_style, rendered
from planktide.outputs.figures.sweeps import sweep_figures
from planktide.outputs.report.page import Slider
from planktide.result.reader import Map, Result
from planktide.result.summary import Summary
from planktide.result.totals import Totals
from planktide.result.variables import RUNS

if TYPE_CHECKING:  # cartopy is slow to import, and a single cell has no use for it
    from planktide.outputs.figures.atlas import Atlas

_SLIDER_STEPS = 13
_REPORT_PIXELS = 1500  # the longest side of a picture in the report, which bounds its size on any grid


def draw(
    result: Result,
    totals: Totals,
    summary: Summary,
    folder: Path,
    shown: Sequence[Map],
    step: int,
    picture_format: str,
    animate: bool,
) -> tuple[dict[str, str], Slider | None]:
    """Write each figure into `folder`. Give the figures as data URLs by name, and the frames of the slider."""
    folder.mkdir()
    slider, atlas = None, None
    with house_style():
        if result.grid:
            from planktide.outputs.figures.atlas import Atlas
            from planktide.outputs.figures.frames import write_animation
            from planktide.outputs.figures.pictures import Pictures

            atlas = Atlas(Pictures(result, result.grid))
            if summary["cells"]["solved"]:
                slider = _slider(atlas, shown)
            if animate:
                write_animation(folder / "total_biomass.gif", atlas, shown[0])
    return save_all(_figures(result, totals, summary, atlas, shown, step), folder, picture_format), slider


def save_all(figures: Iterator[tuple[str, Figure]], folder: Path, picture_format: str = "png") -> dict[str, str]:
    """Draw the figures one by one into `folder`, and give them as data URLs by name."""
    folder.mkdir(exist_ok=True)
    with house_style():
        return {name: _embed(_save(figure, folder / f"{name}.{picture_format}")) for name, figure in figures}


def _figures(
    result: Result, totals: Totals, summary: Summary, atlas: Atlas | None, shown: Sequence[Map], step: int
) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name, one at a time so that only one is in memory."""
    if atlas:
        from planktide.outputs.figures.maps import map_figures

        yield from map_figures(atlas, shown, step)
    if atlas and "transport" in result.run and summary["cells"]["solved"]:
        from planktide.outputs.figures.sea_maps import sea_figures

        yield from sea_figures(atlas, shown, step)
        yield from source_figures(result, shown[0])
    if result.kind == "sweep":
        yield from sweep_figures(result, step)
    elif summary["cells"]["solved"]:
        yield "time_series", curves.time_series(result, totals, shown)
        if len(summary["results"]) > 2:
            yield "all_maps", curves.over_maps(result, totals, step)
        if summary["budget"]:
            yield "budget_curve", curves.budget_curve(result, summary, shown)
    if (varied := result.run.get("uncertainty")) and (figure := sensitivity(result, varied, shown)):
        yield "sensitivity", figure


def _save(figure: Figure, path: Path) -> Image.Image:
    """Write the figure, and give it as pixels. A PNG is drawn only once for both."""
    if path.suffix != ".png":
        figure.savefig(path, dpi=DPI)
    figure.set_dpi(DPI)
    picture = rendered(figure)
    if path.suffix == ".png":
        picture.save(path, dpi=(DPI, DPI), compress_level=3)
    figure.clear()
    return picture


def _embed(picture: Image.Image) -> str:
    picture.thumbnail((_REPORT_PIXELS, _REPORT_PIXELS))
    buffer = io.BytesIO()
    picture.save(buffer, "WEBP", quality=85, method=2)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _slider(atlas: Atlas, shown: Sequence[Map]) -> Slider:
    from planktide.outputs.figures.frames import frames, spread_steps

    result = atlas.pictures.result
    steps = spread_steps(result, _SLIDER_STEPS)
    images = {key: _embed(picture) for key, picture in frames(atlas, shown, steps)}
    return {
        "maps": [result.label(position) for position in shown],
        "steps": [result.when(step) for step in steps],
        "frames": [{run: [images[position, step, run] for step in steps] for run in RUNS} for position in shown],
    }
