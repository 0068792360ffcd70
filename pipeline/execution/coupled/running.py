"""Solve each map of a run with transport, side by side, into the run's store. A map that is finished is left alone."""

import io
import json
import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from planktide.execution.checkpoints import Record, Workspace
from planktide.execution.coupled.describing import describe_sea, empty_sea
from planktide.execution.coupled.members import replay_members
from planktide.execution.coupled.progress import Progress, shown
from planktide.execution.coupled.reading import read_map
from planktide.execution.coupled.solving import SolvedSea, follow, plan_of, solve_sea
from planktide.execution.coupled.variables import (
    NamedArrays,
    as_solution,
    empty_variables,
    is_filled,
    on_the_grid,
    sea_variables,
)
from planktide.execution.solving import is_finished, timed
from planktide.execution.workers import Workers
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.time import dates
from planktide.grids.writers.store import Store, write_atomically
from planktide.inputs import limits
from planktide.inputs.blocks import Block
from planktide.inputs.job import Coupling, Job
from planktide.inputs.sea import SeaInputs
from planktide.models.solvers.problem import Status
from planktide.result.description import Allocation
from planktide.result.sea import SeaDescription
from planktide.result.totals import Totals, ZoneCells, zone_cells
from planktide.result.variables import FILLED, PLANNED_STATUS, planned_variables

log = logging.getLogger(__name__)

Position = tuple[int, ...]  # of a map, along the dimensions ahead of the grid's


def solve_seas(
    job: Job, budget: float | str | None, store: Store, workspace: Workspace, workers: Workers
) -> tuple[list[SeaDescription], list[Allocation]]:
    """Finish every block, and give each map's description and, with a budget, its allocation."""
    assert job.grid is not None
    store.prepare()
    maps = [_Map(job, store, workspace, position) for position in np.ndindex(job.maps)]
    unfinished = [one for one in maps if not one.is_finished]
    if len(unfinished) < len(maps):
        log.info("Resuming: %d of %d maps are already solved.", len(maps) - len(unfinished), len(maps))
    workers = replace(workers, threads=min(workers.threads, limits.seas_at_once(job.problem, job.grid.size)))
    with shown(workspace.path / "seas"):
        work = partial(_solve_map, job, store, workspace, budget)
        list(workers.each(work, [one.position for one in unfinished], "Solving" if len(maps) > 1 else None, "map"))
    if job.members:
        for one in maps:
            one.replay(workers)
    saved = [one.saved for one in maps]
    return [one["description"] for one in saved], [one["allocation"] for one in saved if budget is not None]


def _solve_map(job: Job, store: Store, workspace: Workspace, budget: float | str | None, position: Position) -> None:
    _Map(job, store, workspace, position).solve(budget)


@dataclass(frozen=True)
class _Map:
    job: Job
    store: Store
    workspace: Workspace
    position: Position

    @property
    def grid(self) -> Grid:
        assert self.job.grid is not None
        return self.job.grid

    @property
    def coupling(self) -> Coupling:
        assert self.job.coupling is not None
        return self.job.coupling

    @property
    def folder(self) -> Path:
        return self.workspace.path / "seas" / "-".join(map(str, ("map", *self.position)))

    @property
    def blocks(self) -> list[Block]:
        return [(*self.position, *place) for place in np.ndindex(*self.job.blocks.counts[-2:])]

    @property
    def is_finished(self) -> bool:
        return (self.folder / "sea.json").exists() and all(
            is_finished(self.store, self.workspace, b) for b in self.blocks
        )

    @property
    def saved(self) -> dict:
        return json.loads((self.folder / "sea.json").read_bytes())

    @property
    def label(self) -> str:
        job = self.job
        parts = [
            f"{name} = {values[i]:.4g}" for (name, values), i in zip(job.sweeps.items(), self.position, strict=False)
        ]
        if len(job.times) > 1:
            parts.append(dates.label(job.times[self.position[-1]]))
        return ", ".join(parts)

    def zones(self) -> list[ZoneCells]:
        return zone_cells(self.grid, self.job.zone_shapes)

    def solve(self, budget: float | str | None) -> None:
        job, geometry, progress = self.job, Geometry.of(self.grid), Progress(self.folder, self.label)
        seconds: dict[str, float] = {}
        with timed(seconds, "reading"):
            inputs, observations = read_map(job, self.position, geometry)
        extra = {} if observations is None else {job.observed: observations}
        if inputs is None:
            extra |= {PLANNED_STATUS: np.full(self.grid.shape, Status.NO_DATA)} if job.planned else {}
            self._store(empty_variables(job.problem, self.grid.shape), extra, seconds)
            self._save(empty_sea(self.coupling), _NOTHING_ALLOCATED)
            return

        with timed(seconds, "solving"):
            solved = solve_sea(inputs, budget, progress)
            filled = is_filled(inputs)
            if observations is not None:  # a calibration has already put its baseline in the gaps
                filled = inputs.mesh.packed(np.isnan(observations))
                extra[job.observed] = np.where(inputs.mesh.on_the_grid(inputs.shares) > 0, observations, np.nan)
            extra[FILLED] = inputs.mesh.on_the_grid(np.where(inputs.shares > 0, filled, np.nan))
            description = describe_sea(inputs, solved, self.coupling, self.zones(), filled)
            if job.planned:
                extra |= _under_the_plan(inputs, solved, description)
        self._store(sea_variables(inputs, geometry, solved), extra, seconds)
        if job.members and solved.controlled.has_result:
            content = io.BytesIO()
            np.savez(content, controls=solved.optimum.controls, ode_substeps=solved.ode_substeps)
            write_atomically(self.folder / "optimum.npz", content.getvalue())
        self._save(description, solved.allocation)

    def _save(self, description: SeaDescription, allocation: Allocation | None, replayed: bool = False) -> None:
        saved = {"description": description, "allocation": allocation, "replayed": replayed}
        write_atomically(self.folder / "sea.json", json.dumps(saved).encode())

    def _parts(self, values: dict[str, np.ndarray], block: Block) -> dict[str, np.ndarray]:
        """A block's part of some variables on the grid, as they are stored."""
        window = (*[None] * len(self.position), *self.job.blocks.window(block)[-2:])
        return {name: array[..., *window].astype(self.store.arrays[name].dtype) for name, array in values.items()}

    def _store(self, solved: NamedArrays, extra: dict[str, np.ndarray], seconds: dict[str, float]) -> None:
        values = {name: array.astype(self.store.arrays[name].dtype, copy=False) for name, array in solved} | extra
        for block in self.blocks:
            parts, grid = self._parts(values, block), self.job.grid_of(block)
            with timed(seconds, "totalling"):
                shapes = self.job.zone_shapes
                totals = Totals.of_block(parts, True, zone_cells(grid, shapes), len(shapes))
            with timed(seconds, "writing"):
                checksums = self.store.write(block, parts)
            self.workspace.finish(block, Record(checksums, totals, seconds))
            seconds = {}

    def replay(self, workers: Workers) -> None:
        """Add the ensemble's variables to the blocks, and its totals to the record of the first."""
        saved = self.saved
        if saved["replayed"] or not (self.folder / "optimum.npz").exists():
            return
        inputs, _ = read_map(self.job, self.position, Geometry.of(self.grid))
        assert inputs is not None
        with np.load(self.folder / "optimum.npz") as optimum:
            plan = optimum["controls"], int(optimum["ode_substeps"])
        maps, sums = replay_members(self.job, inputs, *plan, saved["description"], self.zones(), workers)
        for block in self.blocks:
            record = self.workspace.record(block)
            assert record is not None
            checksums = record.checksums | self.store.write(block, self._parts(maps, block))
            members = sums if block == self.blocks[0] else None
            self.workspace.finish(block, replace(record, checksums=checksums, members=members))
        self._save(saved["description"], saved["allocation"], replayed=True)


def _under_the_plan(inputs: SeaInputs, solved: SolvedSea, description: SeaDescription) -> dict[str, np.ndarray]:
    """The variables of the run under the user's own plan. The sources in `description` get its costs."""
    followed = follow(solved.choices, plan_of(inputs, solved.choices))
    for row, cost in zip(description["sources"], followed.outcome.site_costs.tolist(), strict=False):
        row["plan_cost"] = cost if followed.has_result else None
    solution = as_solution(solved, followed, solved.uncontrolled)
    planned = {name: variable for name, (_, variable) in planned_variables(inputs.problem).items()}
    return {name: on_the_grid(inputs, own.take(solution), own) for name, own in planned.items() if own.take}


_NOTHING_ALLOCATED = Allocation(
    cap=0.0,
    spent=0.0,
    gain=0.0,
    binding=False,
    shadow_price=0.0,
    unconstrained_cost=0.0,
    unconstrained_gain=0.0,
    uniform_level=0.0,
    uniform_cost=0.0,
    uniform_gain=0.0,
    uniform_failed=0,
    left_out=0,
    curve=[(0.0, 0.0)],
)
