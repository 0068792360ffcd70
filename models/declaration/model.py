"""How a model is declared."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from graphlib import CycleError, TopologicalSorter
from numbers import Real

import sympy

from planktide.models.declaration import display
from planktide.models.declaration.estimands import BAY_SHARE, ESTIMANDS, RIVER_SHARE
from planktide.models.declaration.parts import Control, Parameter, Source, State
from planktide.models.declaration.sources import SourceEquations, trace_source
from planktide.models.declaration.tracing import TIME, Formula, Names, names_in, symbol, trace, trace_one
from planktide.models.declaration.traits import Traits
from planktide.models.errors import ModelError, suggest

# The keywords of `solve`, and the names of a result's own dimensions and variables. A model that was valid in a
# release must stay valid, so this set cannot grow: where a newer name clashes with a model's, the model's wins.
RESERVED_NAMES = frozenset(
    {"model", "steps", "method", "starts", "save"}
    | {"step", "interval", "time", "lat", "lon", "spatial_ref", "cell_area"}
    | {"objective", "cost", "status", "residual", "iterations", "biomass", "gain"}
)


class Model:
    """A problem of optimal control, from which every derivative is derived.

    The solver maximises ``terminal(x_N) + sum over k < N of (benefit(x_k, u_k) - cost(u_k))``. The functions
    run once, here, on symbols. Only their formulas are kept, so a model can be sent to a process that has never
    seen its file. Each can read the time since the start, in `time_unit`, as ``p.time``. In a notebook, a model
    shows its equations and its inputs.

    Parameters
    ----------
    name : str
        The name that results and reports carry.
    states : mapping of str to State
    controls : mapping of str to Control, optional
        Those that are chosen in each cell. A model with `sources` need have none, nor one that is only to be fitted.
    parameters : mapping of str to Parameter, optional
    sources : Source, optional
        What enters the sea at points, and the controls that are chosen there.
    step : callable, optional
        ``step(state, control, p)`` returns the next states, in their declared order.
    ode : callable, optional
        In place of `step`, ``ode(state, control, p)`` returns the states' rates of change per `time_unit`.
    benefit, cost, terminal : callable, optional
        ``benefit(state, control, p)`` and ``cost(control, p)`` are counted at the start of each step, and
        ``terminal(state, p)`` at the end. All three are in one unit of value, and each is zero if left out.
    level : str or callable, optional
        What a zone's target caps: the name of a state, or ``level(state, p)``, which gives chlorophyll-a in mg m-3 from
        the states at the end of a step and that step's parameters. The default is the first state that sources feed
        or, with no sources, the first state.
    steps : int, default 12
        The default number of steps, N.
    dt : float, default 1
        The length of a step in `time_unit`. With `ode`, or if it is not 1, it becomes the parameter ``dt``.
    time_unit : str, default "step"
        The word for one unit of time, such as ``"month"``.
    description : str, optional
        One line for listings and the report.

    Attributes
    ----------
    calibrated : mapping of str to str
        For each estimate that the model takes from a calibration, the name of the input that takes it.

    Raises
    ------
    ValueError
        If the declaration has a mistake. The message says how to write it.

    Examples
    --------
    >>> import planktide
    >>> from planktide import Control, Model, Parameter, State
    >>> pond = Model(
    ...     "pond",
    ...     states={"fish": State(10, "t")},
    ...     controls={"added": Control(0, 5, "t")},
    ...     parameters={"survival": Parameter(0.5, at_least=0)},
    ...     step=lambda state, control, p: p.survival * state.fish + control.added,
    ...     cost=lambda control, p: control.added**2 / 2,
    ...     terminal=lambda state, p: state.fish,
    ...     steps=2,
    ... )
    >>> planktide.solve(pond)["added"].values.round(6).tolist()
    [0.5, 1.0]
    """

    traits: Traits = Traits()
    first_time = 0.0  # what ``p.time`` is at the start

    def __init__(
        self,
        name: str,
        *,
        states: Mapping[str, State],
        controls: Mapping[str, Control] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        sources: Source | None = None,
        step: Formula | None = None,
        ode: Formula | None = None,
        benefit: Formula | None = None,
        cost: Formula | None = None,
        terminal: Formula | None = None,
        level: str | Formula | None = None,
        steps: int = 12,
        dt: float = 1.0,
        time_unit: str = "step",
        description: str = "",
    ) -> None:
        self.name = name
        self.description = description
        self.steps = steps
        self.time_unit = time_unit
        self.continuous = ode is not None
        dynamics = step or ode
        if dynamics is None or (step and ode):
            raise ModelError(f"Model '{name}' needs exactly one of step=... and ode=....")

        controls, parameters = {} if controls is None else controls, parameters or {}
        _check_groups(states, controls, parameters, sources)
        at_sources = sources.controls if sources else {}
        every_control = [*controls.items(), *at_sources.items()]
        has_dt = self.continuous or (dt != 1 and "dt" not in {*states, *controls, *parameters})
        inputs = _collect_inputs(states, every_control, parameters, sources, dt if has_dt else None, time_unit)
        self.states = tuple(states)
        # The second-order sweeps choose the last controls first, so those that hold for all steps must lead.
        self.cell_controls = tuple(sorted(controls, key=lambda key: not controls[key].steady))
        self.controls = (*self.cell_controls, *at_sources)
        self.steady = frozenset(key for key, declared in every_control if declared.steady)
        self.integers = frozenset(key for key, declared in every_control if declared.integer)
        if self.integers and sources:
            raise ModelError(
                f"A model with sources cannot have whole numbers. Drop integer from '{min(self.integers)}'."
            )
        labels = {key: (declared.unit, declared.meaning) for key, declared in every_control}
        self.control_labels = {key: labels[key] for key in self.controls}

        self.source: SourceEquations | None = None
        if sources:
            self.source = trace_source(sources, states, [key for key in inputs if key not in states], self.continuous)
        hidden = {*states, *(self.source.inputs if self.source else ())}
        state = Names("state", states)
        control = Names("control", controls)
        p = Names("parameter", [key for key in inputs if key not in hidden])
        role = "ode" if ode else "step"
        self.declared_dynamics = trace(role, dynamics, state=state, control=control, p=p)
        if self.source and self.repeats:
            self.declared_dynamics = _with_tracers_unchanged(self.declared_dynamics, self.states, self.source)
        if len(self.declared_dynamics) != len(states):
            raise ModelError(
                f"{role} returns {len(self.declared_dynamics)} value(s), but '{name}' declares {len(states)} "
                f"state(s). Return one for each, in this order: {', '.join(states)}."
            )
        self.references = {
            key: trace_one("relative_to", declared.relative_to, p=p)
            for key, declared in states.items()
            if declared.relative_to
        }
        self.dynamics = self.dynamics_in_amounts(self.references, self.references)  # while the references hold still
        self.benefit = trace_one("benefit", benefit, state=state, control=control, p=p)
        self.cost = trace_one("cost", cost, control=control, p=p)
        self.terminal = trace_one("terminal", terminal, state=state, p=p)
        capped = level if level and not callable(level) else next(iter(sources.loads if sources else states))
        # The state that targets cap, or None if a formula gives them chlorophyll
        self.level_state = None if callable(level) else capped
        if self.level_state is not None and self.level_state not in self.reported_states:
            raise ModelError(f"level is {level!r}. Give a function, or one of {', '.join(self.reported_states)}.")
        self.level = trace_one("level", level, state=state, p=p) if callable(level) else symbol(capped)
        if self.repeats and ((steps, dt, time_unit) != (12, 1, "month") or self.benefit != 0 or self.terminal != 0):
            raise ModelError(
                'A Source with decay makes a year that repeats. Write time_unit="month", leave steps and dt as they '
                "are, and drop benefit and terminal: such a model is planned against targets."
            )

        # A default or a threshold may follow an initial state, which the equations themselves cannot see.
        every_input = Names("parameter", inputs)
        self.thresholds = {
            key: trace_one("threshold", declared.threshold, p=every_input)
            for key, declared in states.items()
            if declared.threshold
        }
        self.drifting = tuple(key for key, declared in states.items() if declared.drifts)
        self.backgrounds = {
            key: _trace_background(key, declared, every_input)
            for key, declared in states.items()
            if declared.background is not None
        }
        derived = {
            key: trace_one(key, rule.default, p=every_input) for key, rule in inputs.items() if callable(rule.default)
        }
        self.derived = _in_order_of_need(derived)
        # Floors are inputs that the equations never see. Where a model uses such a name itself, its own wins.
        self.floors = {f"{key}_floor": key for key in states if f"{key}_floor" not in {*inputs, *controls}}
        self.inputs = {key: replace(rule, default=math.nan) if key in derived else rule for key, rule in inputs.items()}
        self.calibrated: Mapping[str, str] = _calibrated_inputs(inputs, self.source)

    @property
    def bay_defaults(self) -> Mapping[str, float]:
        """The inputs that take another default on one bay's series, whose volume is unknown.

        A river share under a name of the model's own may be any parameter of the response, such as an exponent. So it
        keeps its default, unless that follows the loads' concentration, which a bay does not have.
        """
        if (share := self.calibrated.get(RIVER_SHARE)) is None:
            return {}
        concentrations = self.source.found_by_the_run if self.source else ()
        follows_concentration = not self.with_their_defaults([share]).isdisjoint(concentrations)
        return {share: BAY_SHARE} if share == RIVER_SHARE or follows_concentration else {}

    def with_their_defaults(self, names: Iterable[str], given: Container[str] = ()) -> set[str]:
        """The `names`, and all the inputs that their defaults follow. One that is `given` follows none."""
        found = set(names)
        for name, formula in reversed(self.derived.items()):  # so each comes before those that its default follows
            if name in found and name not in given:
                found |= names_in(formula)
        return found

    @property
    def repeats(self) -> bool:
        """Whether its steps are the months of a year that repeats, in which the loads are tracers."""
        return bool(self.source and self.source.decay)

    def dynamics_in_amounts(
        self, before: Mapping[str, sympy.Expr], after: Mapping[str, sympy.Expr]
    ) -> list[sympy.Expr]:
        """The declared dynamics, with states divided by their references `before`, and multiplied by those `after`."""
        ratios = {symbol(key): symbol(key) / reference for key, reference in before.items()}
        formulas = dict(zip(self.states, (formula.xreplace(ratios) for formula in self.declared_dynamics), strict=True))
        return [after[key] * formula if key in after else formula for key, formula in formulas.items()]

    @cached_property
    def reaction(self) -> Model:
        """What happens within the cells of a sea: these equations without their cost, which the sea counts itself.

        A state that is relative to a level stands for its ratio throughout, since that is what the water carries.
        """
        amounts = {symbol(key): symbol(key) * reference for key, reference in self.references.items()}
        model = copy.copy(self)
        model.references, model.dynamics, model.cost = {}, self.declared_dynamics, sympy.Integer(0)
        model.benefit = self.benefit.xreplace(amounts)
        model.terminal = self.terminal.xreplace(amounts)
        # The kernels need at least one control. That of a source will do, since no cell's equation reads it.
        model.controls, model.steady = self.cell_controls or self.controls[:1], frozenset()
        return model

    def starting_at(self, time: float) -> Model:
        """The same model, whose clock has already run for so long."""
        model = copy.copy(self)
        model.first_time = time
        return model

    @cached_property
    def names_in_equations(self) -> frozenset[str]:
        """Of the states, controls and inputs that the equations read, and of time if they read that."""
        at_sources = self.source.formulas if self.source else ()
        in_cells = (*self.dynamics, *self.references.values(), self.benefit, self.cost, self.terminal, self.level)
        return names_in(*in_cells, *at_sources)

    @property
    def reported_states(self) -> list[str]:
        """Those that a result holds."""
        return [state for state in self.states if not (self.source and state in self.source.untreated.values())]

    @cached_property
    def reads_time(self) -> bool:
        return TIME in self.names_in_equations | names_in(*self.derived.values(), *self.backgrounds.values())

    def rule(self, name: str) -> Parameter:
        """The default, unit and range of an input or of a floor."""
        if name not in self.floors:
            return self.inputs[name]
        state = self.floors[name]
        return Parameter(0, self.inputs[state].unit, f"least allowed {state}, from step 1 on", at_least=0)

    def describe_default(self, name: str) -> str:
        """An input's default as text: its formula, or its number."""
        return _as_text(self.derived[name]) if name in self.derived else f"{self.rule(name).default:g}"

    def table_of_inputs(self) -> list[list[str]]:
        """A header, and a row of text for each input and each floor."""
        rows = [["Name", "Default", "Unit", "Allowed", "Meaning"]]
        for name in (*self.inputs, *self.floors):
            rule = self.rule(name)
            meaning = f"initial {rule.meaning}" if name in self.states else rule.meaning
            rows.append([name, self.describe_default(name), rule.unit, rule.allowed, meaning])
        return rows

    def _repr_html_(self) -> str:
        """For notebooks."""
        left = "d {} / dt" if self.continuous else "next {}"
        formulas = dict(zip(map(left.format, self.states), self.declared_dynamics, strict=True))
        formulas |= {"benefit": self.benefit, "cost": self.cost, "terminal value": self.terminal}
        formulas |= {f"level of {state}": level for state, level in self.references.items()}
        if source := self.source:
            formulas |= {f"discharge of {state}": tonnes for state, tonnes in source.discharge.items()}
            formulas["cost of a source"] = source.cost
        aim = f"The solver maximises the terminal value plus the benefit less the cost of each of {self.steps} steps."
        if self.source and self.repeats:
            formulas |= {f"decay of {state}": rate for state, rate in self.source.decay.items()} | {"level": self.level}
            aim = "The year repeats. The solver finds the least cost at which each zone's level meets its target."
        paragraphs = [self.description, aim]
        paragraphs += [f"Control {name}: {meaning or unit}" for name, (unit, meaning) in self.control_labels.items()]
        if self.references:
            paragraphs.append(f"In their own equations, {', '.join(self.references)} are ratios to their levels.")
        if self.steady:
            paragraphs.append(f"One value holds for all steps in {', '.join(sorted(self.steady))}.")
        if self.integers:
            paragraphs.append(f"Only whole numbers are chosen for {', '.join(sorted(self.integers))}.")
        if self.drifting:
            paragraphs.append(f"Currents carry {', '.join(self.drifting)}.")
        equations = [display.equation(name, formula) for name, formula in formulas.items()]
        return display.page(self.name, paragraphs, equations, self.table_of_inputs())

    def __repr__(self) -> str:
        return f"<Model '{self.name}': states {', '.join(self.states)}; controls {', '.join(self.controls)}>"


class BuiltInModel(Model):
    """A model that ships with planktide. Its declaration also has `Traits`, which are not public."""

    def having(self, traits: Traits) -> BuiltInModel:
        self.traits = traits
        return self


ModelMaker = Callable[[], Model]


def _collect_inputs(
    states: Mapping[str, State],
    controls: list[tuple[str, Control]],
    parameters: Mapping[str, Parameter],
    sources: Source | None,
    dt: float | None,
    time_unit: str,
) -> dict[str, Parameter]:
    """Everything that a user can set: initial states, parameters, bounds and the length of a step."""
    inputs = [(key, Parameter(state.initial, state.unit, state.meaning, at_least=0)) for key, state in states.items()]
    inputs += [*parameters.items(), *(sources.parameters.items() if sources else ())]
    for key, control in controls:
        low, high = control.limits
        for suffix, bound, word in (("min", control.lower, "lower"), ("max", control.upper, "upper")):
            rule = Parameter(bound, control.unit, f"{word} bound of {key}", at_least=low, at_most=high)
            inputs.append((f"{key}_{suffix}", rule))
    if dt is not None:
        inputs.append(("dt", Parameter(dt, time_unit, "length of one step", above=0)))

    loads = dict.fromkeys(sources.loads.values() if sources else ())
    _check_names([*(key for key, _ in (*inputs, *controls)), *loads])
    for key, rule in inputs:
        if not callable(rule.default) and not isinstance(rule.default, Real):
            raise ModelError(f"The default of '{key}' is {rule.default!r}. Give a number or lambda p: ....")
    return dict(inputs)


def _calibrated_inputs(inputs: Mapping[str, Parameter], source: SourceEquations | None) -> dict[str, str]:
    """From each estimand to the input that declares it or, failing that, to the one that has its name."""
    declared: dict[str, str] = {}
    for name, rule in inputs.items():
        if not (estimand := rule.calibrated):
            continue
        if estimand not in ESTIMANDS:
            raise ModelError(
                f"'{name}' has calibrated={estimand!r}, which no calibration gives. {suggest(str(estimand), ESTIMANDS)}"
            )
        if estimand in declared:
            raise ModelError(f"Both '{declared[estimand]}' and '{name}' have calibrated='{estimand}'. Keep it in one.")
        if source and name in (*source.inputs, *source.found_by_the_run):
            raise ModelError(
                f"'{name}' takes its values from the sources, so no calibration can give them. Drop calibrated from "
                "it, and declare that in another of the model's own parameters."
            )
        declared[estimand] = name
    by_name = {name: name for name in ESTIMANDS if name in inputs and not inputs[name].calibrated}
    takers = by_name | declared
    return {estimand: takers[estimand] for estimand in ESTIMANDS if estimand in takers}


def _with_tracers_unchanged(
    formulas: list[sympy.Expr], states: tuple[str, ...], source: SourceEquations
) -> list[sympy.Expr]:
    """A formula for every state, from a step that returns only those which no source feeds."""
    others = [name for name in states if name not in source.loads]
    given = dict(zip(states if len(formulas) == len(states) else others, formulas, strict=False))
    changes_a_tracer = any(given.get(name, symbol(name)) != symbol(name) for name in source.loads)
    if changes_a_tracer or len(formulas) not in (len(others), len(states)):
        raise ModelError(
            f"The Source's decay and the water alone change {', '.join(source.loads)}. From step, return only the "
            f"other states, in this order: {', '.join(others) or 'none, as ()'}."
        )
    return [given.get(name, symbol(name)) for name in states]


def _check_groups(states: object, controls: object, parameters: object, sources: object) -> None:
    _check_group(states, State, may_be_empty=False)
    _check_group(controls, Control, may_be_empty=True)
    _check_group(parameters, Parameter, may_be_empty=True)
    if isinstance(parameters, Mapping) and (ordered := [name for name, rule in parameters.items() if rule.not_below]):
        raise ModelError(f"not_below is for the parameters of a Source. Drop it from '{ordered[0]}'.")
    if sources is None:
        return
    if not isinstance(sources, Source):
        raise ModelError(f"Write sources=Source(...); received {sources!r}. The table of points goes to solve or run.")
    _check_group(sources.controls, Control, may_be_empty=False)
    _check_group(sources.parameters, Parameter, may_be_empty=True)
    for role, names in (("loads", sources.loads), ("untreated", sources.untreated), ("usual", sources.usual)):
        is_names = isinstance(names, Mapping) and all(isinstance(name, str) for name in names.values())
        if not is_names or not sources.loads:
            raise ModelError(f'In Source, write {role}={{"state": "name", ...}}; received {names!r}.')


def _check_group(group: object, kind: type, may_be_empty: bool) -> None:
    if isinstance(group, Mapping) and (group or may_be_empty) and all(isinstance(v, kind) for v in group.values()):
        return
    raise ModelError(f'Write {kind.__name__.lower()}s={{"name": {kind.__name__}(...), ...}}; received {group!r}.')


def _check_names(names: list[str]) -> None:
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise ModelError(f"{name!r} cannot be a name. Use a letter, then letters, digits or underscores.")
        if name in RESERVED_NAMES or names.count(name) > 1:
            raise ModelError(f"The name '{name}' is declared twice or reserved by planktide. Choose another.")


def _trace_background(name: str, state: State, p: Names) -> sympy.Expr:
    if not state.drifts:
        raise ModelError(f"The state '{name}' has a background, but does not drift. Add drifts=True.")
    return trace_one("background", state.background, p=p)


def _in_order_of_need(derived: dict[str, sympy.Expr]) -> dict[str, sympy.Expr]:
    """The derived defaults, each after those that it depends on."""
    needs = {key: sorted(names_in(formula)) for key, formula in derived.items()}
    try:
        return {key: derived[key] for key in TopologicalSorter(needs).static_order() if key in derived}
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"The defaults {circle} follow each other in a circle. Make one a number.") from None


@cache
def _as_text(formula: sympy.Expr) -> str:
    """Every result describes its defaults, and SymPy is slow to print."""
    return str(formula)
