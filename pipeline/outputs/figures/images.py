"""Figures as image files, each with a small copy for the report."""

import base64
import io
import logging
import math
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.threaded
from matplotlib.figure import Figure
from PIL import Image

from planktide.outputs.figures.layout import finished
from planktide.outputs.figures.style import Makers, house_style, rendered
from planktide.outputs.look import Look
from planktide.result import files

log = logging.getLogger(__name__)

_REPORT_PIXELS = 1400  # the width of a picture in the report, at most


def save_figures(
    folder: Path, makers: Makers, picture_format: str = "png", looks: Mapping[str, Look] | None = None
) -> dict[str, str]:
    """Write each figure into the figures of `folder`, and give its copy for the report as a data URL, by name.

    matplotlib is not thread-safe, so each figure waits for the one before it. Pillow releases the interpreter's lock,
    so a figure is encoded while the next is drawn.
    """
    log.debug("Drawing figures and the report.")
    (folder / files.FIGURES).mkdir()
    graph: dict[tuple[str, str], tuple] = {}
    previous = None
    for name, make in makers.items():
        path = folder / files.FIGURES / f"{name}.{picture_format}"
        graph["drawn", name] = partial(_draw, make, path, (looks or {}).get(name)), previous
        graph["encoded", name] = partial(_encode, path), ("drawn", name)
        previous = "drawn", name
    with ThreadPoolExecutor(2) as pool:  # leaving it waits, so that nothing is written after an error or Ctrl-C
        urls = dask.threaded.get(graph, [("encoded", name) for name in makers], pool=pool)
    return dict(zip(makers, urls, strict=True))


def _draw(make: Callable[[], Figure], path: Path, look: Look | None, _previous: Image.Image | None) -> Image.Image:
    """A figure's pixels. A vector format is written here, since it is drawn as it is written."""
    with house_style(look):
        figure = finished(make())
        if path.suffix != ".png":
            figure.savefig(path, dpi="figure")
        return rendered(figure)


def _encode(path: Path, picture: Image.Image) -> str:
    """A PNG and the report's copy are made from the same pixels, so that the figure is drawn once."""
    if path.suffix == ".png":
        picture.save(path, dpi=picture.info["dpi"], compress_type=zlib.Z_RLE)  # half the time, and a tenth larger
    buffer = io.BytesIO()
    picture.reduce(math.ceil(picture.width / _REPORT_PIXELS)).save(buffer, "WEBP", quality=88, method=0)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"
