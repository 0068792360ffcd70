"""Write a figure to its file, and keep a small copy for the report."""

import base64
import io
import math
from collections.abc import Callable
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from planktide.outputs.figures.png import write_png
from planktide.outputs.figures.style import DPI, house_style, new_figure, rendered

_REPORT_PIXELS = 1400  # the longest side of a picture in the report, which bounds its size on any grid


def save(name: str, make: Callable[[], Figure], folder: Path, picture_format: str = "png") -> tuple[str, str]:
    """Give the figure's name, and its picture as a data URL. A PNG is drawn only once for both."""
    path = folder / f"{name}.{picture_format}"
    with house_style():
        figure = make()
        if picture_format != "png":
            figure.savefig(path, dpi=DPI)
        figure.set_dpi(DPI)
        picture = rendered(figure)
    if picture_format == "png":
        write_png(path, picture, DPI)
    return name, _as_data_url(picture)


def _as_data_url(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.reduce(math.ceil(max(picture.size) / _REPORT_PIXELS)).save(buffer, "WEBP", quality=88, method=0)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def warm_up() -> None:
    """Load the fonts, and all that matplotlib, Pillow and xarray import only when they are first used."""
    with house_style():
        figure = new_figure(1, 1, "0")
        figure.subplots().plot([0, 1])
        _as_data_url(rendered(figure))
    xr.backends.list_engines()
