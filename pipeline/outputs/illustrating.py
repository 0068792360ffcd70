"""Write a result's figures, and the report that holds them."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from planktide.outputs.figures import saving
from planktide.outputs.figures.catalogue import figure_makers
from planktide.outputs.figures.drawing import Drawing
from planktide.outputs.figures.style import Makers
from planktide.outputs.report.page import write_report
from planktide.result import files

_inherited: Makers = {}  # by forked processes, since a figure's maker cannot be sent to them


def illustrate(drawing: Drawing, folder: Path, picture_format: str, animate: bool, processes: int = 1) -> None:
    """With several `processes`, they are forked from this one, which must have no other thread at work."""
    result, figures, explorer = drawing.result, folder / files.FIGURES, None
    figures.mkdir(exist_ok=True)
    with _saving_each(drawing, figures, picture_format, processes) as pictures:
        if result.grid and drawing.summary["cells"]["solved"]:
            from planktide.outputs.report.explorer import explorer_of  # a single cell needs no geographic library

            explorer = explorer_of(drawing)
        if animate:
            from planktide.outputs.figures.frames import write_animation

            write_animation(figures / "total_biomass.gif", drawing.atlas, drawing.shown[0])
        write_report(folder / files.REPORT, result, drawing.summary, drawing.shown, dict(pictures), explorer)


@contextmanager
def _saving_each(drawing: Drawing, folder: Path, form: str, processes: int) -> Iterator[Iterator[tuple[str, str]]]:
    """Gives each figure's name and picture once it is saved. Threads cannot help: drawing holds the global lock."""
    makers = figure_makers(drawing)
    if min(processes, len(makers)) < 2:
        yield (saving.save(name, make, folder, form) for name, make in makers.items())
        return
    _inherited.update(makers)
    drawing.result.data.close()  # so that a process that needs the file opens it for itself
    with ProcessPoolExecutor(min(processes, len(makers)), multiprocessing.get_context("fork")) as pool:
        futures = [pool.submit(_save_inherited, name, folder, form) for name in makers]
        yield (future.result() for future in futures)


def _save_inherited(name: str, folder: Path, form: str) -> tuple[str, str]:
    return saving.save(name, _inherited[name], folder, form)
