"""Total biomass step by step on one colour scale, as an animation."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

from planktide.outputs.figures import scales
from planktide.outputs.figures.atlas import Atlas
from planktide.outputs.figures.page import Page
from planktide.outputs.figures.style import house_style, labelled, rendered, titled
from planktide.result.overview import evenly_spread
from planktide.result.reader import Map
from planktide.result.variables import RUNS

_MOST_ANIMATED_STEPS = 121


def write_animation(path: Path, atlas: Atlas, position: Map) -> None:
    """Write a GIF over the steps, without control on the left and with it on the right."""
    steps = atlas.pictures.result.steps
    with house_style():
        pictures = map(
            np.asarray, _frames(atlas, position, steps[evenly_spread(len(steps), _MOST_ANIMATED_STEPS)].tolist())
        )
        pairs = zip(pictures, pictures, strict=True)  # the two runs of a step follow each other
        first, *rest = (Image.fromarray(np.hstack(pair)).quantize() for pair in pairs)
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)


def _frames(atlas: Atlas, position: Map, steps: Sequence[int]) -> Iterator[Image.Image]:
    """A picture for each step and run."""
    pictures, result = atlas.pictures, atlas.pictures.result
    states, marks = result.biomass_states, pictures.marks(position)
    ends = [pictures.biomass(states, run, position, step) for run in RUNS for step in (steps[0], steps[-1])]
    scale = scales.logarithmic(ends, labelled("Total biomass", result.unit_label(states[0])))
    page = Page(atlas, 1, 1, bars_below=True, heading_lines=0)
    page.figure.set_dpi(130)
    panel = page.panels[0, 0]
    image = atlas.show(panel, scale.paint(ends[0]), "")
    page.bar(scale, page.panels)
    page.finish(marks)
    for step, run in product(steps, RUNS):
        pixels = scale.paint(pictures.biomass(states, run, position, step))
        image.set_data(*atlas.pixel_edges, atlas.marked(pixels, marks))
        heading = titled(result, result.label(position)).strip()
        panel.title.set_text(f"{heading}\n{RUNS[run].capitalize()}, {result.when(step)}")
        yield rendered(page.figure)
