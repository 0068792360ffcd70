"""Draw a stored result's figures and its report. Nothing here solves anything."""

import base64
import io
import logging
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure
from PIL import Image

from planktide import directory
from planktide.errors import RunError
from planktide.figures import curves
from planktide.figures.style import DPI, house_style
from planktide.figures.sweeps import sweep_figures
from planktide.grids import dates
from planktide.report import Slider, write_report
from planktide.results import Map, Result, open_result
from planktide.schema import RUNS
from planktide.summary import Summary, shown_maps, summarise
from planktide.totals import Totals

if TYPE_CHECKING:
    from planktide.figures.atlas import Atlas

log = logging.getLogger(__name__)

_SLIDER_STEPS = 13
_REPORT_PIXELS = 1500  # the longest side of a picture in the report, which bounds its size on any grid


def plot(
    source: Path,
    output: Path | None = None,
    step: int | None = None,
    box: str | Sequence[float] | None = None,
    time: Sequence[str] | None = None,
    picture_format: str = "png",
    animate: bool = False,
) -> Path:
    """Remake the figures and the report, by default in the result's own directory, and give that."""
    folder = output or (source if any((source / name).exists() for name in directory.RESULTS) else source.parent)
    with open_result(source) as whole:
        result = whole if box is None else whole.cropped(box)
        steps = result.data["step"].values.tolist()
        if step is not None and step not in steps:
            stored = f"0 to {steps[-1]}" if len(steps) > 2 else f"only 0 and {steps[-1]}"
            raise RunError(f"Step {step} is not in this result, which has {stored}. Choose one of those.")
        if animate and not result.grid:
            raise RunError("--animate needs a result on a geographic grid. Drop the option.")
        if time and "time" not in result.map_dims:
            raise RunError("--time chooses among several dates, and this result has one at most. Drop the option.")
        totals = result.totals()
        summary = summarise(result, totals)
        if box is not None and not summary["cells"]["solved"]:
            raise RunError("No cell was solved in that box. Choose another.")
        if box is not None:
            summary["warnings"].append(
                "This report covers part of the run's grid; a budget's figures are the whole grid's."
            )
        picked = dates.pick(list(result.data["time"].values), time) if time else None
        shown = shown_maps(result, summary, picked)
        with directory.locked(folder), tempfile.TemporaryDirectory(prefix=".plot-", dir=folder) as draft:
            draw(result, totals, summary, Path(draft), shown, step, picture_format, animate)
            directory.move_into(Path(draft), folder)
    return folder


def draw(
    result: Result,
    totals: Totals,
    summary: Summary,
    folder: Path,
    shown: Sequence[Map] | None = None,
    step: int | None = None,
    picture_format: str = "png",
    animate: bool = False,
) -> None:
    shown, step = shown or shown_maps(result, summary), summary["steps"] if step is None else step
    embedded, slider, atlas = {}, None, None
    (folder / "figures").mkdir()
    log.info("Drawing figures and the report.")
    with house_style():
        if result.grid:
            from planktide.figures.atlas import Atlas  # a single cell needs no cartopy
            from planktide.figures.frames import write_animation
            from planktide.figures.pictures import Pictures

            atlas = Atlas(Pictures(result, result.grid))
            slider = _slider(atlas, shown) if summary["cells"]["solved"] else None
            if animate:
                write_animation(folder / "figures" / "total_biomass.gif", atlas, shown[0])
        for name, figure in _figures(result, totals, summary, atlas, shown, step):
            embedded[name] = _embed(_save(figure, folder / "figures" / f"{name}.{picture_format}"))
    write_report(folder / "report.html", result, summary, shown, embedded, slider)


def _figures(
    result: Result, totals: Totals, summary: Summary, atlas: "Atlas | None", shown: Sequence[Map], step: int
) -> Iterator[tuple[str, Figure]]:
    if atlas:
        from planktide.figures.maps import map_figures

        yield from map_figures(atlas, shown, step)
    if result.kind == "sweep":
        yield from sweep_figures(result, step)
    elif summary["cells"]["solved"]:
        yield "time_series", curves.time_series(result, totals, shown)
        if len(summary["results"]) > 2:
            yield "all_maps", curves.over_maps(result, totals, step)
        if summary["budget"]:
            yield "budget_curve", curves.budget_curve(result, summary, shown)


def _save(figure: Figure, path: Path) -> Image.Image:
    """Write the figure, and give it as pixels. A PNG is drawn only once for both."""
    if path.suffix != ".png":
        figure.savefig(path, dpi=DPI)
    figure.set_dpi(DPI)
    canvas: Any = figure.canvas
    canvas.draw()
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    if path.suffix == ".png":
        picture.save(path, dpi=(DPI, DPI), compress_level=3)
    figure.clear()
    return picture


def _embed(picture: Image.Image) -> str:
    picture.thumbnail((_REPORT_PIXELS, _REPORT_PIXELS))
    buffer = io.BytesIO()
    picture.save(buffer, "WEBP", quality=85, method=2)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _slider(atlas: "Atlas", shown: Sequence[Map]) -> Slider:
    from planktide.figures.frames import frames, spread_steps

    result = atlas.pictures.result
    steps = spread_steps(result, _SLIDER_STEPS)
    images = {key: _embed(picture) for key, picture in frames(atlas, shown, steps)}
    return {
        "maps": [result.label(position) for position in shown],
        "steps": [result.when(step) for step in steps],
        "frames": [{run: [images[position, step, run] for step in steps] for run in RUNS} for position in shown],
    }
