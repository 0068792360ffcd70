"""`planktide.plot`."""

import os
from contextlib import ExitStack
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from planktide.api.redraw import check_step
from planktide.errors import RunError
from planktide.models.errors import suggest
from planktide.outputs.figures.catalogue import Drawing, figure_makers, variable_makers
from planktide.outputs.figures.layout import finished
from planktide.outputs.figures.style import house_style
from planktide.outputs.look import PAGE_WIDTH, Look
from planktide.outputs.terms import Terms
from planktide.result.in_memory import result_of
from planktide.result.reader import open_result
from planktide.result.summary import shown_maps, summarise


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    name: str | None = None,
    *,
    step: int | None = None,
    width: float = PAGE_WIDTH,
    letters: bool = False,
    limits: tuple[float, float] | None = None,
    difference: str = "absolute",
    difference_limits: tuple[float, float] | None = None,
) -> Figure:
    """Draw one of a result's figures, or one of its variables.

    Parameters
    ----------
    result : xarray.Dataset, str or path
        What `run`, `open_result`, `solve` or `simulate` gave, or a part of that such as one date; or a run's folder.
        Of several dates, the first and the last are drawn side by side.
    name : str, optional
        A figure that a run writes, such as ``"total_biomass"``, ``"zooplankton"``, ``"time_series"`` or ``"plume"``, or
        any variable, such as ``"cost"``. The default is the result's main figure.
    step : int, optional
        The step that a map or a sweep shows. The default is the last.
    width : float, default 170
        In millimetres, from 80 to 400. The panels are laid out for it, and no text is smaller than 7 pt.
    letters : bool, default False
        Whether to label the panels (a), (b) and so on.
    limits : (float, float), optional
        The ends of a map's first colour scale, in its own unit.
    difference : {"absolute", "percent"}, default "absolute"
        How a map shows the difference that control makes, and that between two dates.
    difference_limits : (float, float), optional
        The ends of the colour scales of those differences.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook, and ``savefig`` writes it at 300 dpi. It is not one of pyplot's figures.

    Raises
    ------
    ValueError
        If the result has no such name or step. The message lists those that it has.

    Examples
    --------
    >>> import planktide
    >>> result = planktide.run("chl.nc", "first", figures=False)
    >>> figure = planktide.plot(result, "zooplankton", step=6)
    >>> figure.get_suptitle()
    'Zooplankton after 6 months'
    """
    look = Look(width, letters, limits, difference, difference_limits)
    with ExitStack() as stack, house_style(look):
        opened = (
            result_of(result) if isinstance(result, xr.Dataset) else stack.enter_context(open_result(_path(result)))
        )
        check_step(opened, step)
        totals = opened.totals()
        summary = summarise(opened, totals)
        drawing = Drawing.of(opened, totals, summary, shown_maps(opened, summary), step)
        figures = figure_makers(drawing)
        if not figures:
            raise RunError(f"There is nothing to draw. {' '.join(summary['failures'])}".strip())
        makers = figures | {key: make for key, make in variable_makers(drawing).items() if key not in figures}
        main = ("plume", Terms.of(opened).quantities[0].figure, *figures)
        name = name or next(key for key in main if key in figures)
        if name not in makers:
            nearest = suggest(name, makers)
            listing = f" Its figures are: {', '.join(figures)}." if nearest.startswith("Did") else ""
            raise RunError(f"This result has no figure or variable '{name}'. {nearest}{listing}")
        figure = finished(makers[name]())
        if look.is_for_maps and not any(panel.images for panel in figure.axes):
            raise RunError(f"Colour limits and difference are for maps, and '{name}' is none. Drop those arguments.")
        return figure


def _path(result: object) -> Path:
    if not isinstance(result, str | os.PathLike):
        raise RunError(f"Cannot plot a {type(result).__name__}. Give the whole result, and then a variable's name.")
    return Path(result).expanduser()
