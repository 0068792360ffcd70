"""Make a stored result's figures and report again, for `planktide plot`. Nothing here solves anything."""

from collections.abc import Sequence
from pathlib import Path

from planktide.errors import RunError
from planktide.grids.time import dates
from planktide.outputs.look import Look
from planktide.outputs.products import write_figures_and_report
from planktide.publishing.folder import additions_to
from planktide.result.files import result_in
from planktide.result.reader import Result, open_result
from planktide.result.summary import shown_maps, summarise


def redraw(
    source: Path,
    *,
    output: Path | None = None,
    step: int | None = None,
    box: str | Sequence[float] | None = None,
    time: Sequence[str] | None = None,
    picture_format: str = "png",
    animate: bool = False,
    look: Look,
) -> Path:
    """Give the folder that was written, which is by default the result's own."""
    folder = output or result_in(source).parent
    with open_result(source) as whole:
        result = whole if box is None else whole.cropped(box)
        _check_choices(result, step, time, animate)
        if look.is_for_maps and not result.grid:
            raise RunError("Colour limits and --difference are for maps, and this result has none. Drop those options.")
        totals, picked = result.totals(), dates.pick(result.times, time) if time else None
        summary = summarise(result, totals, picked)
        if box is not None:
            if not summary["cells"]["solved"]:
                raise RunError("No cell was solved in that box. Choose another.")
            summary["warnings"].append(
                "This report covers part of the run's grid; a budget's figures, and any ranges, are the whole grid's."
            )
        shown = shown_maps(result, summary, picked)
        with additions_to(folder) as draft:
            write_figures_and_report(result, totals, summary, draft, shown, step, picture_format, animate, look)
    return folder


def check_step(result: Result, step: int | None) -> None:
    steps = result.steps.tolist()
    if step is not None and step not in steps:
        stored = f"0 to {steps[-1]}" if len(steps) > 2 else f"only 0 and {steps[-1]}"
        raise RunError(f"Step {step} is not in this result, which has {stored}. Choose one of those.")


def _check_choices(result: Result, step: int | None, time: Sequence[str] | None, animate: bool) -> None:
    check_step(result, step)
    if animate and not result.grid:
        raise RunError("--animate needs a result on a geographic grid. Drop the option.")
    if time and "time" not in result.map_dims:
        raise RunError("--time chooses among several dates, and this result has one at most. Drop the option.")
