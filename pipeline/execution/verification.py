"""Before anything is published, work out again from the arrays to be stored what the summary will claim.

These checks read the model's formulas with NumPy, and share nothing with the kernels that solved it. A broken promise
is a fault of planktide's and not of the input, so it ends the run with no result.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import sympy

from planktide.errors import BrokenPromiseError
from planktide.execution.regions import Arrays, Region, Solved
from planktide.models.controls import ROUNDING, Sites, has_fixed_cost
from planktide.models.declaration.inputs import Value, evaluate, floor_of
from planktide.models.declaration.tracing import names_in, symbol
from planktide.models.solvers.problem import Status
from planktide.result import variables
from planktide.result.decision import Decision
from planktide.result.reader import Result
from planktide.result.sea import SeaDescription
from planktide.result.summary import Summary, summarise
from planktide.result.tables.network import SEGMENT
from planktide.result.totals import Totals
from planktide.result.variables import CONTROLLED, COST, OBJECTIVE, RUNS, UNCONTROLLED, of_run

if TYPE_CHECKING:  # SciPy's solvers are slow to import
    from planktide.execution.sea.region import WaterRegion

_STORED = 3e-7  # the share by which single precision can move a stored value, with room to spare
_AGREED = 1e-5  # and by which a sum of such values may differ from the solver's own
_BALANCED = 1e-6
_WEIGHT = symbol("_season")  # of a step in a level


def _require(holds: np.ndarray | bool, promise: str) -> None:
    if np.all(holds):
        return
    where = f" in {np.size(holds) - np.count_nonzero(holds):,} of {np.size(holds):,} values" if np.ndim(holds) else ""
    raise BrokenPromiseError(
        f"The result failed its own check{where}: {promise}. Nothing is published. This is a fault in planktide and "
        "not in the input; please report it, with the command."
    )


@np.errstate(all="ignore")
def verify_block(region: Region, solved: Solved) -> None:
    """Its controls are within their bounds, its states above their floors, and its costs and objectives their own."""
    if not region.width:
        return
    model, values = region.problem.model, solved.values
    # Some packed cells of a sea are land, or do not count.
    is_solved = (region.pack(values[variables.STATUS]) == Status.CONVERGED) & (region.sites[0].sizes > 0)
    has_failed = values[variables.STATUS] != Status.CONVERGED
    _require(
        np.isnan(values[of_run(OBJECTIVE, CONTROLLED)][has_failed]), "a cell with no result must have no objective"
    )
    if not is_solved.any():
        return

    def stored(name: str) -> np.ndarray:
        return region.pack(values[name])

    paths = {run: {state: stored(of_run(state, run)) for state in region.problem.reported_states} for run in RUNS}
    for state, path in paths[CONTROLLED].items():
        floor = floor_of(model, state, region.sites[0].values)
        is_kept = (path[1:].min(axis=0) >= floor * (1 - _STORED)) & (path.max(axis=0) < np.inf)
        _require(is_kept[is_solved], f"{state} must be finite, and at or above its floor")

    keeps_steps = region.problem.save == "all"
    names = {name: variables.control_name(name, values) for name in model.cell_controls}
    controls = [{name: stored(names[name]) for name in names}]
    if solved.sources:
        controls.append({name: solved.sources[name] for name in region.sites[1].controls})
    for sites, home, own in zip(region.sites, region.homes, controls, strict=False):
        _verify_bounds(sites, own, is_solved[home] & (sites.sizes > 0))

    at_sources = 0.0
    if solved.sources:
        cells, sources = region.sites
        _verify_sum(
            solved.sources[COST], [(sources.cost, sources, controls[1], 1)], sources.sizes > 0, "each source's cost"
        )
        at_sources = np.bincount(region.homes[-1], solved.sources[COST], region.width) / cells.sizes  # type: ignore[arg-type]
    if keeps_steps or not names:
        terms = [(model.cost, region.sites[0], controls[0], 1)]
        _verify_sum(stored(COST) - at_sources, terms, is_solved, "the cost", stored(COST))
    if keeps_steps and not names_in(model.benefit, model.terminal) & (set(model.states) - set(model.reported_states)):
        fixed = stored(variables.FIXED_COST) if has_fixed_cost(model) else np.zeros(1)
        idle = dict.fromkeys(names, np.zeros((1, 1)))
        is_compared = is_solved & (stored(variables.UNCONTROLLED_STATUS) == Status.CONVERGED)
        for run, own, cost, among in (
            (CONTROLLED, controls[0], stored(COST), is_solved),
            (UNCONTROLLED, idle, fixed, is_compared),
        ):
            starts, ends = (
                {state: path[part] for state, path in paths[run].items()} for part in (slice(-1), slice(-1, None))
            )
            terms = [(model.benefit, region.sites[0], starts | own, 1), (model.terminal, region.sites[0], ends, 0)]
            _verify_sum(stored(of_run(OBJECTIVE, run)) + cost, terms, among, f"the objective {RUNS[run]}", cost)
    if keeps_steps and region.problem.has_levels:
        _verify_levels(region, {run: stored(of_run(variables.LEVEL, run)) for run in RUNS}, paths, is_solved)
    if solved.sea:
        _verify_balances(cast("WaterRegion", region), solved, solved.sea, paths)


def _verify_levels(region: Region, levels: Arrays, paths: Mapping[str, Arrays], among: np.ndarray) -> None:
    """Each is the model's level at the ends of the season's steps, if the states that it reads are stored."""
    model, weights = region.problem.model, {_WEIGHT.name: region.problem.season_weights[:, None]}
    for run, states in paths.items():
        if names_in(model.level) & set(model.states) <= set(states):
            ends = {state: path[1:] for state, path in states.items()}
            term = model.level * _WEIGHT, region.sites[0], ends | weights, 1
            _verify_sum(levels[run], [term], among, f"the level {RUNS[run]}")


def _verify_bounds(sites: Sites, controls: Arrays, among: np.ndarray) -> None:
    """Where only a control's mean is stored, that is held to the means of its bounds."""
    for name, lower, upper in zip(sites.controls, sites.lower.swapaxes(0, 1), sites.upper.swapaxes(0, 1), strict=True):
        control = controls[name]
        if control.ndim == 1:
            control, lower, upper = control[None], lower.mean(axis=0), upper.mean(axis=0)
        is_within = (control >= lower - ROUNDING * abs(lower) - 1e-37) & (
            control <= upper + ROUNDING * abs(upper) + 1e-37
        )
        _require(is_within.all(axis=0)[among], f"{name} must be within its bounds")
        if name in sites.steady:
            _require((control == control[0]).all(axis=0)[among], f"{name} must be steady")


_Term = tuple[sympy.Expr, Sites, Mapping[str, np.ndarray], int]  # the last is 1 for each step, and 0 for the end


def _verify_sum(claimed: np.ndarray, terms: Sequence[_Term], among: np.ndarray, what: str, beside: Value = 0.0) -> None:
    """That a stored total is the sum of its formulas over the stored values. `beside` was rounded along with it."""

    def by_step(term: _Term, nudged: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        formula, sites, stored, is_each_step = term
        steps = slice(sites.steps) if is_each_step else slice(sites.steps, None)
        inputs = {
            name: np.asarray(value)[steps] if np.ndim(value) == 2 else value for name, value in sites.values.items()
        }
        found = evaluate(formula, {**inputs, **stored, **(nudged or {})})
        return np.broadcast_to(found, (sites.steps if is_each_step else 1, len(sites)))

    parts = [by_step(term) for term in terms]
    error = abs(claimed - sum(part.sum(axis=0) for part in parts))
    allowed = _AGREED * (abs(claimed) + np.abs(beside)) + 1e-37
    if not (error <= allowed)[among].all():  # then allow for terms that cancel, or that are steep or jump
        for term, part in zip(terms, parts, strict=True):
            allowed = allowed + _AGREED * abs(part).sum(axis=0)
            for name in names_in(term[0]) & set(term[2]):
                value = term[2][name].astype(float)
                for way in (-1, 1):
                    nudged = {name: value + way * (_STORED * abs(value) + 1e-37)}
                    allowed = allowed + np.nan_to_num(abs(by_step(term, nudged) - part)).sum(axis=0)
    _require((error <= allowed)[among], f"{what} must be what the stored values give")


def _verify_balances(region: WaterRegion, solved: Solved, sea: SeaDescription, paths: Mapping[str, Arrays]) -> None:
    """Each balance closes, with what the stored controls release and with what the stored states hold."""
    source, (cells, sources) = region.problem.model.source, region.sites
    years = region.inputs.dynamics.years
    counts_all_water = (region.inputs.shares[region.inputs.wet_cells] == 1).all()
    for balance in sea["balances"]:
        state, run = balance["state"], balance["run"]
        terms = [balance["released"], balance["entered"], -balance["decayed"], -balance["left"], -balance["stored"]]
        in_a_unit = 1.0
        if source and state in source.loads:
            in_a_unit = float(evaluate(source.dilution[state], cells.values))
            schedule = np.stack([solved.sources[name] * (run == CONTROLLED) for name in sources.controls], axis=1)
            yearly = np.broadcast_to(sources.at([source.discharge[state]], schedule), (sources.steps, 1, len(sources)))
            released = yearly.sum() * years
            _require(
                abs(released - terms[0]) <= _BALANCED * abs(yearly).sum() * years,
                f"the {state} released {RUNS[run]} must be what the sources discharge",
            )
        start, end = np.nansum(paths[run][state][[0, -1]] * cells.sizes, axis=-1) / in_a_unit
        size = max(*map(abs, terms), start, end)
        if counts_all_water:
            _require(
                abs(end - start - balance["stored"]) <= _AGREED * size,
                f"the change in {state} {RUNS[run]} must be that of the stored maps",
            )
        is_closed = abs(sum(terms)) <= _BALANCED * size or (not counts_all_water and balance["error"] <= _BALANCED)
        _require(is_closed, f"the mass of {state} {RUNS[run]} must balance")


def verified_summary(result: Result, totals: Totals) -> Summary:
    summary = summarise(result, totals)
    _verify_summary(result, totals, summary)
    return summary


def _verify_summary(result: Result, totals: Totals, summary: Summary) -> None:
    """Each map's stored plan is the one that its budget chose, and its zones hold no more than the whole."""
    for position, outcome, budget in zip(result.maps(), summary["results"], summary["budget"], strict=False):
        cost, gain, sums = outcome["cost"] or 0.0, outcome["gain"] or 0.0, totals.cells.at(position)
        size = abs(budget["cap"]) + abs(budget["unconstrained_cost"]) * 1e-9
        _require(
            cost <= budget["cap"] + 1e-6 * size,
            f"the stored plan costs {cost:.7g}, and must be within the budget of {budget['cap']:.7g}",
        )
        _require(
            abs(cost - budget["spent"]) <= _AGREED * size,
            f"the stored plan costs {cost:.7g}, and not the {budget['spent']:.7g} that is said to be spent",
        )
        rounding = _STORED if result.data[COST].dtype == "float32" else 1e-12
        objectives = sum(abs(float(sums.of[of_run(OBJECTIVE, run)])) for run in RUNS) if sums.area else 0.0
        allowed = _AGREED * (abs(gain) + abs(cost)) + 4 * rounding * objectives
        _require(
            abs(gain - budget["gain"]) <= allowed,
            f"the stored plan gains {gain:.7g}, and not the {budget['gain']:.7g} that is said",
        )

    if "decision" in summary:
        _verify_decision(result, totals, summary, summary["decision"])
        return

    rows: dict[str, list] = {}
    for row in summary["zones"]:
        rows.setdefault(row["date"], []).append(row)
    for position, outcome in zip(result.maps(), summary["results"], strict=True):
        areas = totals.zones.area[position] + totals.rescued_zones.area[position]
        amounts = {"area": (areas, outcome.get("area_km2", 0.0))}
        if totals.health.lowest_cost >= 0 and len(rows) == len(summary["results"]):
            amounts["cost"] = np.array([row["cost"] or 0.0 for row in rows[outcome["label"]]]), outcome["cost"] or 0.0
        for name, (by_zone, whole) in amounts.items():
            most = whole * (1 + 10 * _AGREED)
            _require(by_zone <= most, f"a zone's {name} must be no more than the whole")
            _require(
                by_zone.sum() <= most or _zones_overlap(result),
                f"the zones' {name}s must sum to no more than the whole",
            )


def _verify_decision(result: Result, totals: Totals, summary: Summary, decision: Decision) -> None:
    """Each zone's levels and the cost are those of the stored maps, and a target that is called met is met."""
    (position,) = result.maps()
    for zone in decision["zones"]:
        sums = totals.cells.at(position) if zone["position"] is None else totals.zones.at((*position, zone["position"]))
        _require(bool(sums.area > 0), f"the zone {zone['zone']} must have a result")
        stored = {run: float(sums.mean(of_run(variables.LEVEL, run))) for run in RUNS}
        if "network" in result.run:
            own = result.data.sel({SEGMENT: zone["zone"]})
            stored = {run: float(own[of_run(variables.LEVEL, run)]) for run in RUNS}
        for run, claimed in ((UNCONTROLLED, zone["today"]), (CONTROLLED, zone["level"])):
            _require(
                abs(stored[run] - claimed) <= 1e-6 * abs(zone["today"]) + 1e-6 * abs(claimed),
                f"the level of {zone['zone']} {RUNS[run]} is {stored[run]:.7g}, and not the {claimed:.7g} that is said",
            )
        if zone["met"] and (target := zone["target"]) is not None:
            _require(stored[CONTROLLED] <= target + 2e-6 * abs(target), f"{zone['zone']} must meet its target")
    cost = summary["results"][0]["cost"] or 0.0
    _require(
        abs(cost - decision["cost"]) <= _AGREED * abs(cost),
        f"the stored plan costs {cost:.7g}, and not the {decision['cost']:.7g} that is said",
    )
    if (cap := decision["budget"]) is not None:
        _require(cost <= cap + 1e-6 * abs(cap), f"the stored plan costs {cost:.7g}, and must be within {cap:.7g}")


def _zones_overlap(result: Result) -> bool:
    import shapely  # a single cell needs no geographic library

    return bool(shapely.area(result.zone_shapes).sum() > shapely.union_all(result.zone_shapes).area * (1 + 1e-9))
