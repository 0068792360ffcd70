"""Solve the papers' cases, and write the report of `planktide reproduce`."""

import tempfile
from functools import cache, partial
from pathlib import Path

from planktide.execution.arrays import solve_arrays
from planktide.execution.workspace.folder import add_outputs, check_free, locked
from planktide.models.equilibria import Flow
from planktide.models.solvers.problem import Problem
from planktide.outputs.papers import Comparison, PaperCase, compare
from planktide.result import files
from planktide.result.in_memory import result_of
from planktide.result.reader import Result
from planktide.scenario.cases import cases


@cache
def solved_case(name: str) -> tuple[Result, Comparison]:
    own = PaperCase(name, cases()[name])
    result = result_of(solve_arrays(Problem(own.model, own.model.steps), own.case.get("set", {})))
    return result, compare(own, result)


def write_papers_report(folder: Path) -> None:
    """Of every case that a paper has a result for. It replaces an earlier such report, and nothing else."""
    from planktide.outputs.figures.curves import time_series  # matplotlib is slow to import
    from planktide.outputs.figures.images import save_figures
    from planktide.outputs.figures.portrait import phase_portrait
    from planktide.outputs.figures.style import Makers
    from planktide.outputs.report.page import write_papers_page

    check_free(folder, overwrite=False, own=())
    solved = [
        solved_case(name) for name, case in cases().items() if {"published", "mean_controls", "regime"} & set(case)
    ]
    makers = Makers()
    for result, comparison in solved:
        own = comparison.case
        if regime := own.case.get("regime"):  # that paper's figures are of isoclines
            flow, start = Flow(own.model, own.values), [float(own.values[state]) for state in own.model.states]
            makers[own.name] = partial(phase_portrait, own.model, flow, flow.equilibria(), start, regime)
        else:
            makers[own.name] = partial(time_series, result, result.totals(), [()])
    with locked(folder), tempfile.TemporaryDirectory(prefix=".plot-", dir=folder) as draft:
        Path(draft, files.FIGURES).mkdir()
        write_papers_page(Path(draft, files.REPORT), solved, save_figures(makers, Path(draft, files.FIGURES)))
        add_outputs(Path(draft), folder)
