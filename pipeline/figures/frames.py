"""Total biomass step by step on one colour scale, for the report's slider and for animations."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from planktide.figures import scales
from planktide.figures.atlas import Atlas
from planktide.figures.page import Page
from planktide.figures.style import labelled, state_unit, titled
from planktide.results import Map, Result
from planktide.schema import RUNS


def spread_steps(result: Result, most: int) -> list[int]:
    steps = result.data["step"].values
    return steps[np.linspace(0, len(steps) - 1, min(most, len(steps))).round().astype(int)].tolist()


def frames(
    atlas: Atlas, shown: Sequence[Map], steps: Sequence[int]
) -> Iterator[tuple[tuple[Map, int, str], Image.Image]]:
    """A picture for each map, step and run."""
    pictures, result = atlas.pictures, atlas.pictures.result
    states = result.biomass_states
    ends = [pictures.biomass(states, run, p, step) for p in shown for run in RUNS for step in (steps[0], steps[-1])]
    scale = scales.logarithmic(ends, labelled("Total biomass", state_unit(result, states[0])))
    page = Page(atlas, 1, 1, bars_below=True, heading_lines=0)
    page.figure.set_dpi(130)
    panel, canvas = page.panels[0, 0], cast(FigureCanvasAgg, page.figure.canvas)
    image = atlas.show(panel, scale.paint(ends[0]), "")
    page.bar(scale, page.panels)
    page.finish(any(pictures.failed(position).any() for position in shown))
    for position, step, run in product(shown, steps, RUNS):
        image.set_data(
            atlas.marked(scale.paint(pictures.biomass(states, run, position, step)), pictures.failed(position))
        )
        panel.title.set_text(
            f"{titled(result, result.label(position)).strip()}\n{RUNS[run].capitalize()}, {result.when(step)}"
        )
        canvas.draw()
        yield (position, step, run), Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def write_animation(path: Path, atlas: Atlas, position: Map) -> None:
    """A GIF, without control on the left and with it on the right."""
    pictures = (
        np.asarray(picture) for _, picture in frames(atlas, [position], spread_steps(atlas.pictures.result, 121))
    )
    first, *rest = (Image.fromarray(np.hstack(pair)).quantize() for pair in zip(pictures, pictures, strict=True))
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)
