"""The parts from which a model is declared."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from planktide.models.declaration.tracing import Formula


@dataclass(frozen=True)
class Parameter:
    """An input of a model, with its default and the range in which it may be set.

    Parameters
    ----------
    default : float or callable
        A number in `unit`, or a function ``f(p)`` of other parameters and of initial states.
    unit : str, default "1"
        The unit as UDUNITS spells it, such as ``"month-1"``. ``"1"`` is a pure number.
    meaning : str, optional
        A few words for listings, error messages and the report.
    at_least, above, at_most : float, optional
        Limits on the value, in `unit`. A value outside them is refused before anything is solved.
    not_below : str, optional
        For a parameter of a `Source`: the name of another, which it must be at least equal to at every source.
    calibrated : str, optional
        The estimate that it takes from a calibration: ``"baseline"``, ``"recovery"``, ``"spread"``, ``"mean_ratio"``,
        ``"river_share"`` or ``"river_share_error"``; or ``"share_deviation"``, the number of those errors that an
        ensemble adds to the share. A parameter with one of these names takes that estimate unless another declares it.
        ``"river_share"`` is fitted to the loads, with `default` as its prior and the limits as its bounds.

    Examples
    --------
    >>> from planktide import Parameter
    >>> Parameter(0.3, "year-1", "growth rate", at_least=0).allowed
    'at least 0'
    >>> capacity = Parameter(lambda p: 20 * p.kelp, "t", "carrying capacity", above=0)
    """

    default: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    at_least: float = -math.inf
    above: float = -math.inf
    at_most: float = math.inf
    not_below: str = ""
    calibrated: str = ""

    @property
    def allowed(self) -> str:
        """The allowed range, in words."""
        limits = {"at least": self.at_least, "above": self.above, "at most": self.at_most}
        phrases = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
        if self.not_below:
            phrases.append(f"not below {self.not_below}")
        return " and ".join(phrases) or "any number"


@dataclass(frozen=True)
class State:
    """A population. From step 1 on, the solver keeps it at or above the input ``NAME_floor``, which is 0 unless set.

    Parameters
    ----------
    initial : float or callable
        The default starting value in `unit`, or a function ``f(p)`` of parameters and of other initial states.
    unit : str, default "1"
        The unit as UDUNITS spells it. Total biomass is the sum of the states that share the first one's unit.
    meaning : str, optional
        A few words for listings, figures and the report.
    threshold : callable, optional
        A function ``f(p)`` that gives the population's Allee threshold in `unit`. It is only drawn.
    relative_to : callable, optional
        A function ``f(p)`` that gives a reference level in `unit`, such as a seasonal baseline. The model's `step` or
        `ode` then sees and returns this state as a ratio to that level, which may change from step to step.
        Everything else holds the population itself: `initial`, `benefit`, `terminal`, floors and results.
    drifts : bool, default False
        Whether currents and diffusion carry it, in a run that has them. With `relative_to`, the ratio drifts.
    background : float or callable, optional
        The level in `unit` of water that flows in over the edge of the grid, such as 0 for a pollutant. The default is
        the level of `relative_to` or, without that, the edge cell's own starting value.

    Examples
    --------
    >>> from planktide import State
    >>> State(40, "t", "fish stock", threshold=lambda p: 0.1 * p.K).initial
    40
    """

    initial: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    threshold: Formula | None = None
    relative_to: Formula | None = None
    drifts: bool = False
    background: float | Formula | None = None


@dataclass(frozen=True)
class Control:
    """A quantity that the solver chooses at each step.

    Parameters
    ----------
    lower, upper : float or callable
        The default bounds in `unit`, each a finite number or a function ``f(p)``. They become the parameters
        ``NAME_min`` and ``NAME_max``.
    unit : str, default "1"
        The unit as UDUNITS spells it.
    meaning : str, optional
        A few words for listings, figures and the report.
    limits : (float, float), optional
        The range within which a user may set the bounds, such as ``(0, 1)`` for a share.
    steady : bool, default False
        Whether one value is chosen for all the steps, as for a plant that is built once.
    integer : bool, default False
        Whether only whole numbers can be chosen, as of animals to release. It is not for a run with currents.

    Examples
    --------
    >>> from planktide import Control
    >>> Control(0, 0.8, "1", "share of the stock caught", limits=(0, 1)).upper
    0.8
    """

    lower: float | Formula
    upper: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    limits: tuple[float, float] = (-math.inf, math.inf)
    steady: bool = False
    integer: bool = False


@dataclass(frozen=True, kw_only=True)
class Source:
    """What enters the sea at points, such as rivers or outfalls, and what can be done about it at each.

    The points come from a table, as ``sources=`` or ``--sources``. It has a longitude, a latitude and each of the
    `loads` for every point. A column that is named as one of the `parameters`, or as a bound of one of the `controls`,
    gives each point its own value. Otherwise a point takes the model's value in its cell.

    Parameters
    ----------
    loads : mapping of str to str
        For each state that is fed, the name of its load: a column of the table, in tonnes a year. The state must
        drift, and its unit must be a mass in a volume or on an area, such as ``"mg m-3"`` or ``"t km-2"``.
    controls : mapping of str to Control
        Those that are chosen at each point.
    parameters : mapping of str to Parameter, optional
        Those that may differ from point to point. Only `discharge` and `cost` can read them.
    discharge : callable
        ``discharge(control, p)`` returns what reaches the sea, in tonnes a year, for each of the `loads` in their
        order. It can read the loads and all the model's parameters from ``p``, and the step's start as ``p.time``.
    cost : callable, optional
        ``cost(control, p)`` is what one point costs in one step. The model's benefit is for each km2 and is summed
        over the sea, so this is in the benefit's unit times km2.
    depth : float or callable, optional
        The metres of water over which a load is mixed. It is needed where a state is a mass in a volume.
    settled : bool, default False
        Whether the fed states start at the levels that the first step, with no control, leaves as they are.
    untreated : mapping of str to str, optional
        For a fed state, a further state that is fed what it would be with no control. It takes the other's
        start and background. The equations can then read how much the controls have changed. It is left out of results.
    substeps : int or callable, default 1
        In a model with a `step`: how many times that function is applied in each step, with the water moving and the
        loads entering in between. The function must then advance by that share of a step. If this is one of the model's
        parameters, as in ``lambda p: p.substeps``, a run checks that it is enough, and raises it if it is not.
    decay : mapping of str to float or callable, optional
        For every fed state, the rate at which it is lost, per month. The loads are then tracers in a year that
        repeats, from January to December. `step` sees each fed state as its mean over the month, and returns only the
        other states, which do not drift. Such a model is planned against targets for its `level`, and has no benefit.
    usual : mapping of str to str, optional
        With `decay`: for a fed state, the parameter that is given its monthly mean under the usual, untreated loads.
        Equations and defaults can read that parameter like any other.
    capacity : callable, optional
        With `decay`: a reduced form, by which a calibration fits the river share in place of the model's equations.
        ``capacity(ratio, p)`` is the level that the loads would sustain, divided by the usual level, where ``ratio``
        holds each fed state divided by its usual mean. The logarithm of the level follows it at the fitted recovery.
    share_limit : callable, optional
        With `decay`: a function ``f(p)``, whose mean over the year is an upper bound on the fitted river share in each
        cell of a map. It can read the `usual` concentrations.

    Examples
    --------
    >>> from planktide import Control, Parameter, Source
    >>> outfalls = Source(
    ...     loads={"copper": "load"},
    ...     controls={"filtering": Control(0, 0.9, steady=True)},
    ...     parameters={"price": Parameter(40)},
    ...     discharge=lambda control, p: (1 - control.filtering) * p.load,
    ...     cost=lambda control, p: p.price * p.load * control.filtering**2,
    ...     depth=20,
    ... )
    >>> list(outfalls.loads)
    ['copper']
    """

    loads: Mapping[str, str]
    controls: Mapping[str, Control]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    discharge: Formula
    cost: Formula | None = None
    depth: float | Formula | None = None
    settled: bool = False
    untreated: Mapping[str, str] = field(default_factory=dict)
    substeps: int | Formula = 1
    decay: Mapping[str, float | Formula] = field(default_factory=dict)
    usual: Mapping[str, str] = field(default_factory=dict)
    capacity: Formula | None = None
    share_limit: Formula | None = None
