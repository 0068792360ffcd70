"""For a calibration with loads: their concentrations in each cell and observed month, against the usual ones.

They come from the very sea that a run of the model solves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.blocks import zones_in
from planktide.execution.domains import open_water
from planktide.execution.sea.region import WaterRegion
from planktide.execution.sea.zones import WetZones, wet_zones
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Checkpoints
from planktide.execution.workspace.progress import Progress
from planktide.inputs.observations import Months, ObservedLoads
from planktide.inputs.sea import WaterInputs
from planktide.inputs.waters import SeaMaps
from planktide.models.estimation import LEAD_IN
from planktide.models.estimation.forcing import Forcing, load_forcing, ratio_to_usual
from planktide.models.memory import memory_at_hand
from planktide.models.transport.plumes import YEARS_IN_A_PASS

_PASSES_FOR_THE_USUAL = 3  # to find the water that the loads reach, their usual plume, and that on finer sub-steps
_BYTES_A_VALUE = 40  # at the peak, for each cell, month and load


@dataclass(frozen=True)
class Rivers:
    """Arrays are along the flat grid."""

    forcing: Forcing
    declaration: dict[str, Any] | None  # of its model, unless that is built in
    has_loads: np.ndarray  # for each month of the observations
    has_flow: np.ndarray
    zones: WetZones
    areas: sparse.csc_array  # (zones, cells), in km2
    usual_load: float
    warnings: list[str]


def carry_loads(loads: ObservedLoads, months: Months, checkpoints: Checkpoints, workers: Workers) -> Rivers:
    """A sea is in tiles as in a run, and resumes from the passes that an interrupted try kept."""
    water, history = loads.water, loads.history
    (block,) = water.blocks.all()
    (sources,) = water.sources
    years = len(history.observed) // 12
    of_the_years = (1 + (history.flow is not None)) * (1 + math.ceil(years / YEARS_IN_A_PASS))
    passes = len(history.loads) * (_PASSES_FOR_THE_USUAL + of_the_years)
    if isinstance(water, SeaMaps):
        workers = workers.for_seas(1, water.sea_cells, 1)
    progress = Progress(checkpoints.progress_folder(block), passes=passes)
    region = open_water(water, block, progress, workers.within_each(1))
    if sources.dated is not None and not sources.dated[region.entering].any():
        raise RunError("None of the sources that have loads over time enters this sea. Check their positions.")

    zones = wet_zones(water, loads.zones, zones_in(water, loads.zones, block, region.areas), region)
    packed = zones.areas.tocoo()
    on_the_grid = packed.row, region.flat_positions[packed.col]
    forcing, has_flow = _forcing(region, loads, months)
    return Rivers(
        forcing=forcing,
        declaration=loads.declaration,
        has_loads=history.has_loads(months.first, months.count),
        has_flow=has_flow,
        zones=zones,
        areas=sparse.csc_array((packed.data, on_the_grid), (packed.shape[0], math.prod(region.shape))),
        usual_load=float(sources.total_loads.sum()),
        warnings=[*zones.warnings, *region.source_warnings()],
    )


def _aligned(values: np.ndarray, first: int, count: int, otherwise: float) -> np.ndarray:
    """`count` months from the position `first`, which may lie outside those of the `values`."""
    positions = first + np.arange(count)
    inside = (positions >= 0) & (positions < len(values))
    found = np.full((count, *values.shape[1:]), otherwise, values.dtype)
    found[inside] = values[positions[inside]]
    return found


def _forcing(region: WaterRegion, loads: ObservedLoads, months: Months) -> tuple[Forcing, np.ndarray]:
    """Also gives whether each observed month has a flow."""
    history, parameters, dynamics = loads.history, loads.water.parameters, region.inputs.periodic
    first, count, model = history.position_of(months.first), months.count, dynamics.model
    size, cells = math.prod(region.shape), region.inputs.wet_cells
    wet = region.flat_positions[cells]
    fed = [model.states[position] for position in dynamics.loaded]
    if (needed := _BYTES_A_VALUE * (count + LEAD_IN) * size * len(fed)) > memory_at_hand()[0]:
        raise RunError(
            f"Fitting the river share to {size:,} cells in {count} months needs about {needed / 2**30:,.1f} "
            "GiB of memory, which is more than there is. Use a smaller box, or fewer years."
        )

    def ratios_to_usual(load: int, discharge: np.ndarray, usual: np.ndarray) -> np.ndarray:
        def carried() -> list[np.ndarray]:
            by_year = dynamics.plumes[load].following(usual, discharge, cells).reshape(-1, 12, len(wet))
            periodic = dynamics.plumes[load].periodic(usual[None], cells)[0]
            ratios = np.ones((len(discharge), size), "float32")
            ratios[:, wet] = ratio_to_usual(by_year, periodic).reshape(-1, len(wet))
            return [ratios]

        (ratios,) = dynamics.water_body.checkpointed(["ratios", load, discharge, usual], carried)
        return _aligned(ratios, first - LEAD_IN, LEAD_IN + count, 1)

    def on_the_flat_grid(packed: np.ndarray) -> np.ndarray:
        whole = np.full((*packed.shape[:-1], size), np.nan)
        whole[..., wet] = np.broadcast_to(packed, (*packed.shape[:-1], region.width))[..., cells]
        return whole

    discharge = _observed_discharge(region.inputs, history.loads)
    ratios, usual, flow_ratios, has_flow = {}, {}, {}, np.zeros(count, bool)
    for load, state in enumerate(fed):
        ratios[state] = ratios_to_usual(load, discharge[:, load], dynamics.outlets.untreated[:, load])
        usual[state] = on_the_flat_grid(dynamics.usual.means[load])
        if history.flow is not None and (flows := history.flow[:, region.entering]).any(where=flows > 0):
            flows, is_known = _with_flows_filled(flows, discharge[:, load])
            flow_ratios[state] = ratios_to_usual(load, flows, flows.reshape(-1, 12, flows.shape[1]).mean(axis=0))
            has_flow = _aligned(is_known, first, count, False)

    at_sources = model.source.inputs if model.source else ()
    in_cells = {name: np.asarray(value) for name, value in dynamics.values.items() if name not in at_sources}
    values = {name: on_the_flat_grid(value) if value.ndim else value for name, value in in_cells.items()}
    given = {*parameters.numbers, *parameters.varying}
    # A bay's volume is not known. Those of segments are, but they are fitted as a bay is, so that one of them is a bay.
    return load_forcing(model, values, given, ratios, usual, flow_ratios, is_bay=not loads.water.grid), has_flow


def _observed_discharge(water: WaterInputs, loads: Mapping[str, np.ndarray]) -> np.ndarray:
    """With no control, along (months, loads, sources), from the `loads` of whole years, along (months, sources)."""
    firsts = range(0, max(map(len, loads.values())), 12)
    by_year = ({name: values[first : first + 12] for name, values in loads.items()} for first in firsts)
    return np.concatenate([water.discharge_of(year, water.control_space) for year in by_year])


def _with_flows_filled(flows: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A load with no flow comes at its source's mean concentration or, failing that, at the mean of all.

    Also gives, for each month, whether most of the flow that is ever known is known then.
    """
    is_known = flows >= 0
    water, tonnes = (np.where(is_known, values, 0).sum(axis=0) for values in (flows, loads))
    dilution = np.where(tonnes > 0, water / np.maximum(tonnes, 1e-300), water.sum() / max(tonnes.sum(), 1e-300))
    return np.where(is_known, flows, loads * dilution), is_known @ water > water.sum() / 2
