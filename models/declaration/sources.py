"""A declared `Source` as formulas, and the checks that it fits its model."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from planktide.models.declaration.parts import Source, State
from planktide.models.declaration.tracing import TIME, Names, names_in, trace, trace_one
from planktide.models.errors import ModelError, suggest

# The columns of sources.csv and the dimension of a result. A name of a source's own would be taken for one of them.
RESERVED_AT_SOURCES = frozenset(
    {"source", "name", "rank", "zone", "zones", "date", "moved_km", "sea_lon", "sea_lat", "plan_cost", "doubts"}
    | {"value_per_tonne", "tonnes_removed", "value_p10", "value_p90", "rank_p10", "rank_p90", "share_first"}
)

_IN_A_TONNE = {"t": 1.0, "kg": 1e3, "g": 1e6, "mg": 1e9, "ug": 1e12, "\N{MICRO SIGN}g": 1e12, "ng": 1e15}
_IN_A_KM2 = {"km2": 1.0, "ha1": 1e2, "m2": 1e6}
_IN_A_KM2_ONE_METRE_DEEP = {"m3": 1e6, "L1": 1e9, "l1": 1e9}


@dataclass(frozen=True)
class SourceEquations:
    """Each mapping is by the state that is fed."""

    loads: Mapping[str, str]  # the column that holds its load
    discharge: Mapping[str, sympy.Expr]  # in tonnes a year
    dilution: Mapping[str, sympy.Expr]  # the level that one tonne gives, when it is spread over a km2
    untreated: Mapping[str, str]  # the state that follows it as it would be with no control
    controls: tuple[str, ...]
    inputs: tuple[str, ...]  # of which each source can have its own value: parameters, and the controls' bounds
    cost: sympy.Expr
    depth: sympy.Expr | None
    substeps: sympy.Expr
    settled: bool
    decay: Mapping[str, sympy.Expr]  # per month; if there is any, the loads are tracers in a year that repeats
    usual: Mapping[str, str]  # the parameter that takes its monthly mean under the usual loads
    capacity: sympy.Expr | None  # the reduced form, in which a fed state stands for its ratio to its usual mean
    share_limit: sympy.Expr | None

    @property
    def formulas(self) -> list[sympy.Expr]:
        return [*self.discharge.values(), *self.dilution.values(), *self.decay.values(), self.cost, self.substeps]

    @property
    def fed(self) -> list[str]:
        """The states with a load, and then those that follow them untreated."""
        return [*self.loads, *self.untreated.values()]

    @property
    def found_by_the_run(self) -> list[str]:
        """The inputs that follow from the loads, so that no user can set them."""
        return [*(self.fed if self.settled or self.decay else ()), *self.usual.values()]


def trace_source(
    source: Source, states: Mapping[str, State], inputs: Sequence[str], continuous: bool
) -> SourceEquations:
    """`inputs` are all the model's, apart from its initial states."""
    own = (*source.parameters, *(f"{name}_{end}" for name in source.controls for end in ("min", "max")))
    _check_states(source, states)
    _check_names([*source.controls, *source.parameters], source.loads.values())

    control = Names("control", source.controls)
    p = Names("parameter", [*inputs, *dict.fromkeys(source.loads.values())])
    discharge = trace("discharge", source.discharge, control=control, p=p)
    if len(discharge) != len(source.loads):
        raise ModelError(
            f"discharge returns {len(discharge)} value(s), but the Source has {len(source.loads)} load(s). Return one "
            f"for each, in this order: {', '.join(source.loads)}."
        )

    shared = Names("parameter", [name for name in inputs if name not in own])
    depth = None if source.depth is None else trace_one("depth", source.depth, p=shared)
    substeps = trace_one("substeps", source.substeps, p=shared)
    if TIME in names_in(substeps, *([] if depth is None else [depth])):
        raise ModelError("The depth and the substeps of a Source hold for the whole run, so they cannot read p.time.")
    if continuous and substeps != 1:
        raise ModelError("The sub-steps of an ode are chosen for it. Drop substeps from the Source.")
    _check_tracers(source, states, [name for name in inputs if name not in own], continuous or substeps != 1)
    for name, rule in source.parameters.items():
        if rule.not_below and rule.not_below not in inputs:
            raise ModelError(f"{name} is not_below '{rule.not_below}', which is no parameter. Name one.")
    ratio = Names("state", source.loads)
    return SourceEquations(
        loads=dict(source.loads),
        discharge=dict(zip(source.loads, discharge, strict=True)),
        dilution={name: _dilution(name, states[name].unit, depth) for name in source.loads},
        untreated=dict(source.untreated),
        controls=tuple(source.controls),
        inputs=own,
        cost=trace_one("cost", source.cost, control=control, p=p),
        depth=depth,
        substeps=substeps,
        settled=bool(source.settled),
        decay={name: trace_one("decay", source.decay[name], p=shared) for name in source.loads if source.decay},
        usual=dict(source.usual),
        capacity=trace_one("capacity", source.capacity, ratio=ratio, p=shared) if source.capacity else None,
        share_limit=trace_one("share_limit", source.share_limit, p=shared) if source.share_limit else None,
    )


def _check_tracers(source: Source, states: Mapping[str, State], shared: Sequence[str], has_parts: bool) -> None:
    if not source.decay:
        for part in ("usual", "capacity", "share_limit"):
            if getattr(source, part):
                raise ModelError(f"A Source has {part}=... only in a year that repeats. Give it decay={{...}} too.")
        return
    if not isinstance(source.decay, Mapping) or set(source.decay) != set(source.loads):
        raise ModelError(f"In Source, write decay={{...}} with a rate for each of {', '.join(source.loads)}.")
    if has_parts or source.settled or source.untreated:
        raise ModelError("A Source with decay needs a model with a step, and no settled, untreated or substeps.")
    for name, state in states.items():
        if state.drifts and name not in source.loads:
            raise ModelError(f"Under a Source with decay, only the loads drift. Drop drifts=True from '{name}'.")
        if name in source.loads and state.background not in (None, 0):
            raise ModelError(f"Under a Source with decay, '{name}' is only what the sources add. Drop its background.")
    for name, parameter in source.usual.items():
        if name not in source.loads or parameter not in shared:
            raise ModelError(
                f"usual has '{name}': '{parameter}', but must go from a state with a load to one of the model's own "
                "parameters. Declare both."
            )


def _check_states(source: Source, states: Mapping[str, State]) -> None:
    fed = [*source.loads, *source.untreated.values()]
    for name in fed:
        if name not in states:
            raise ModelError(f"The Source feeds '{name}', which is not a declared state. {suggest(name, states)}")
        if fed.count(name) > 1:
            raise ModelError(f"The Source feeds '{name}' twice, among its loads and untreated. Keep one.")
        if not states[name].drifts or states[name].relative_to:
            raise ModelError(f"The Source feeds '{name}', so declare it with drifts=True and without relative_to.")
    for name, twin in source.untreated.items():
        if name not in source.loads:
            raise ModelError(f"untreated names '{name}', which has no load. {suggest(name, source.loads)}")
        if states[twin].unit != states[name].unit:
            raise ModelError(f"'{twin}' follows '{name}' untreated, so give it the same unit, '{states[name].unit}'.")


def _check_names(names: Iterable[str], loads: Iterable[str]) -> None:
    if taken := {*names, *loads} & RESERVED_AT_SOURCES | {*names} & {"load"}:
        raise ModelError(f"The name '{min(taken)}' is that of a column of sources.csv. Choose another in the Source.")


def _dilution(state: str, unit: str, depth: sympy.Expr | None) -> sympy.Expr:
    parts = re.fullmatch(r"(\w+)(?: +([A-Za-z]+)\^?-(\d)| */ *([A-Za-z]+)\^?(\d?))", unit.strip())
    mass, space = (parts[1], f"{parts[2] or parts[4]}{parts[3] or parts[5] or 1}") if parts else ("", "")
    if mass not in _IN_A_TONNE or space not in _IN_A_KM2 | _IN_A_KM2_ONE_METRE_DEEP:
        raise ModelError(
            f"Loads are in tonnes, which cannot be turned into '{unit}', the unit of '{state}'. Give it a mass in a "
            'volume or on an area, such as "mg m-3", "ug L-1" or "t km-2".'
        )
    if space in _IN_A_KM2:
        return sympy.Float(_IN_A_TONNE[mass] / _IN_A_KM2[space])
    if depth is None:
        raise ModelError(f"'{state}' is in {unit}, so the Source needs depth=..., the metres over which a load mixes.")
    return _IN_A_TONNE[mass] / _IN_A_KM2_ONE_METRE_DEEP[space] / depth
