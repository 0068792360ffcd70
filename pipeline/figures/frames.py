"""Total biomass step by step on one colour scale, for the report's slider and for animations."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from planktide.figures import scales
from planktide.figures.atlas import Atlas
from planktide.figures.style import labelled, new_figure, state_unit, titled
from planktide.results import Map, Result
from planktide.schema import RUNS


def spread_steps(result: Result, most: int) -> list[int]:
    steps = result.data["step"].values
    return steps[np.linspace(0, len(steps) - 1, min(most, len(steps))).round().astype(int)].tolist()


def frames(atlas: Atlas, shown: Sequence[Map], steps: Sequence[int]) -> Iterator[tuple[tuple[Map, int, str], Image.Image]]:
    """A picture for each map, step and run."""
    pictures, result = atlas.pictures, atlas.pictures.result
    states = result.biomass_states
    ends = [pictures.biomass(states, run, p, step) for p in shown for run in RUNS for step in (steps[0], steps[-1])]
    scale = scales.logarithmic(ends, labelled("Total biomass", state_unit(result, states[0])))
    width = 4.4 * atlas.aspect**0.5
    figure = new_figure(max(width + 0.8, 4.8), width / atlas.aspect + 1.9)
    figure.set_dpi(140)
    panel = atlas.panels(figure, 1, 1)[0, 0]
    image = atlas.show(panel, scale.paint(ends[0]), "\n")
    scale.bar(figure, panel, "bottom", shrink=0.9, aspect=30, fraction=0.06)
    atlas.name_zones(panel)
    atlas.key(figure, any(pictures.failed(position).any() for position in shown))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # so that nothing shifts between frames
    for position, step, run in ((p, s, r) for p in shown for s in steps for r in RUNS):
        field = pictures.biomass(states, run, position, step)
        image.set_data(atlas.marked(scale.paint(field), pictures.failed(position)))
        panel.set_title(f"{titled(result, result.label(position)).strip()}\n{RUNS[run].capitalize()}, {result.when(step)}")
        figure.canvas.draw()
        yield (position, step, run), Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")  # type: ignore[attr-defined]


def write_animation(path: Path, atlas: Atlas, position: Map) -> None:
    """A GIF, without control on the left and with it on the right."""
    pictures = (picture for _, picture in frames(atlas, [position], spread_steps(atlas.pictures.result, 121)))
    first, *rest = (Image.fromarray(np.hstack(pair)).quantize() for pair in zip(pictures, pictures, strict=True))
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)
