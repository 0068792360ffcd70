"""Solve the papers' cases, and write the report of `planktide reproduce`."""

from functools import cache
from pathlib import Path

from planktide.api.solve import solve_arrays
from planktide.models.solvers.problem import Problem
from planktide.outputs.papers import Comparison, PaperCase, compare
from planktide.publishing.folder import additions_to, check_free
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
    from planktide.outputs.products import write_papers

    check_free(folder, overwrite=False, own=())
    solved = [
        solved_case(name) for name, case in cases().items() if {"published", "mean_controls", "regime"} & set(case)
    ]
    with additions_to(folder) as draft:
        write_papers(draft, solved)
