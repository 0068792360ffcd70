"""Total biomass step by step on one colour scale, for the report's slider and for animations."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

from planktide.outputs.figures import scales
from planktide.outputs.figures.atlas import Atlas
from planktide.outputs.figures.page import Page
from planktide.outputs.figures.style import labelled, rendered, titled
from planktide.result.reader import Map, Result
from planktide.result.variables import RUNS

_MOST_ANIMATED_STEPS = 121


def spread_steps(result: Result, most: int) -> list[int]:
    """At most so many of the saved steps, evenly spread from the first to the last."""
    steps = result.steps
    return steps[np.linspace(0, len(steps) - 1, min(most, len(steps))).round().astype(int)].tolist()


def frames(
    atlas: Atlas, shown: Sequence[Map], steps: Sequence[int]
) -> Iterator[tuple[tuple[Map, int, str], Image.Image]]:
    """A picture for each map, step and run."""
    pictures, result = atlas.pictures, atlas.pictures.result
    states = result.biomass_states
    ends = [pictures.biomass(states, run, p, step) for p in shown for run in RUNS for step in (steps[0], steps[-1])]
    scale = scales.logarithmic(ends, labelled("Total biomass", result.unit_label(states[0])))
    page = Page(atlas, 1, 1, bars_below=True, heading_lines=0)
    page.figure.set_dpi(130)
    panel = page.panels[0, 0]
    image = atlas.show(panel, scale.paint(ends[0]), "")
    page.bar(scale, page.panels)
    page.finish(pictures.marks(*shown))
    for position, step, run in product(shown, steps, RUNS):
        pixels = scale.paint(pictures.biomass(states, run, position, step))
        image.set_data(atlas.marked(pixels, pictures.marks(position)))
        heading = titled(result, result.label(position)).strip()
        panel.title.set_text(f"{heading}\n{RUNS[run].capitalize()}, {result.when(step)}")
        yield (position, step, run), rendered(page.figure)


def write_animation(path: Path, atlas: Atlas, position: Map) -> None:
    """Write a GIF over the steps, without control on the left and with it on the right."""
    steps = spread_steps(atlas.pictures.result, _MOST_ANIMATED_STEPS)
    pictures = (np.asarray(picture) for _, picture in frames(atlas, [position], steps))
    pairs = zip(pictures, pictures, strict=True)  # the two runs of a step follow each other
    first, *rest = (Image.fromarray(np.hstack(pair)).quantize() for pair in pairs)
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)
