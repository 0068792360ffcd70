"""Publish a run: its result, the scenario that reruns it, and its tables, figures and report."""

import time
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from planktide.execution.run_store import RunStore
from planktide.execution.survey import check_disk
from planktide.execution.verification import verified_summary
from planktide.inputs.cells import MapInputs
from planktide.inputs.runs import AllocationInputs, ControlInputs
from planktide.models.compiler.cache import equations_hash
from planktide.outputs.products import write_run
from planktide.publishing.folder import check_no_edit_is_lost, check_nothing_is_lost, holds_edited_scenario, recorded
from planktide.publishing.publisher import publication
from planktide.result import files
from planktide.result.reader import Result
from planktide.result.summary import Summary
from planktide.scenario.options import Scenario
from planktide.scenario.storing import to_toml


class RunPublisher:
    """Making one refuses a `folder` in which something would be lost, or which has no room, before any work is done."""

    def __init__(
        self, folder: Path, scenario: Scenario, scenario_file: Path | None, inputs: ControlInputs | AllocationInputs
    ) -> None:
        self._folder, self._scenario, self._inputs = folder, scenario, inputs
        self._scenario_name, self._kept = files.SCENARIO, []
        if scenario_file and holds_edited_scenario(folder, scenario_file):
            self._scenario_name, self._kept = files.SCENARIO_AS_RUN, [scenario_file]
            kept = f"{files.SCENARIO} has been edited, so it is kept. {files.SCENARIO_AS_RUN} reruns this result."
            inputs.provenance.warn(kept)
        expected = [*files.RESULTS, self._scenario_name, files.REPORT, *_expected_tables(inputs)]
        check_nothing_is_lost(folder, expected, [*inputs.provenance.files, *self._kept])
        check_no_edit_is_lost(folder, recorded(folder), [*inputs.provenance.files, *self._kept])
        check_disk(inputs, folder, scenario.format)

    def publish(self, workflow: Callable[[RunStore], xr.Dataset]) -> Summary:
        """Have the `workflow` fill a store in the folder; verify its result; and write what goes beside that."""
        scenario, cells, zones = self._scenario, self._inputs.cells, self._inputs.zones
        given, started = {*cells.parameters.varying, *cells.parameters.numbers}, time.perf_counter()
        toml = to_toml(scenario, self._folder, cells.problem.model, given, on_a_map=bool(cells.grid))
        facts = [equations_hash(cells.problem.model), cells.chunks.block_shape]
        with publication(self._folder, files.RESULTS, scenario, self._inputs.provenance.files, facts) as draft:
            name = files.ZARR if scenario.format == "zarr" else files.NETCDF
            attributes = {"scenario": toml, **draft.attributes}
            store = RunStore(draft.workspace, name, attributes, cells, zones, is_drawn=scenario.figures)
            with Result(workflow(store), name, zones.as_read, store.overviews()) as result:
                solved = time.perf_counter()
                totals, in_blocks = store.totals()
                summary = verified_summary(result, totals)
                (draft.outputs / self._scenario_name).write_text(toml, encoding="utf-8")
                write_run(draft.outputs, result, totals, summary)
            summary["seconds"] = {
                "in_blocks": in_blocks,
                "blocks": solved - started - store.seconds_assembling,
                "assembling": store.seconds_assembling,
                "products": time.perf_counter() - solved,
            }
            summary["files"] = draft.publish(store.file, summary, self._kept)
        return summary


def _expected_tables(inputs: ControlInputs | AllocationInputs) -> list[str]:
    """Those that are known before any solving. Publishing checks the rest."""
    cells, names = inputs.cells, []
    if inputs.zones:
        names += [files.ZONE_TABLE, files.ZONE_SHAPES]
    if cells.sources:
        names.append(files.SOURCE_TABLE)
    if "network" in inputs.provenance.description:
        names.append(files.EXCHANGE_TABLE)
    if isinstance(cells, MapInputs) and len(cells.layers.times) > 1:
        names.append(files.DATE_TABLE)
    if isinstance(inputs, AllocationInputs):
        names += [files.ZONE_TABLE, files.CONTRIBUTIONS, files.WORKBOOK]
        names += [files.MEASURE_TABLE] if inputs.measures else []
        names += [files.YEAR_TABLE] if inputs.record and inputs.record.years else []
    elif not cells.grid:
        names.append(files.SWEEP_TABLE if cells.shape else files.TRAJECTORIES)
        names += [files.RISK_TABLE] if inputs.risks else []
    return names
