"""The fit of a river share, and its claim of skill."""

import json
import re

import numpy as np
import pytest
from rivers import reacting, wandering

from planktide import Control, Model, Parameter, Source, State, built_in
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.text_form import model_as_table, model_from_table
from planktide.models.errors import ModelError
from planktide.models.estimation import LEVEL, MOST_ERROR
from planktide.models.estimation.evidence import forward_test, skill_of
from planktide.models.estimation.forcing import load_forcing, settable_inputs
from planktide.models.estimation.response import fit_response

YEARS, CELLS = 16, 100
MONTHS = 12 * YEARS
NUTRIENTS = built_in("plankton-nutrients")


def bays(share, seed=0, trend=0.0):
    """Independent ones, whose noise lasts some months, as weather's does."""
    random, drift = np.random.default_rng(seed), trend * np.linspace(1, -1, MONTHS)[:, None]
    loads, noise = (np.column_stack([wandering(random, MONTHS, size) for _ in range(CELLS)]) for size in (0.5, 0.2))
    ratios = np.exp(loads + drift)
    ratios /= ratios.mean(axis=0)
    return 5 * reacting(1 + share * (ratios - 1)) * np.exp(noise + drift / 2), ratios


def forcing_of(model, ratios, is_bay=True, **numbers):
    usual = np.tile(np.linspace(0.1, 40, ratios.shape[1]), (13, 1))
    ((state, parameter),) = model.source.usual.items()
    given = {parameter: usual, **(model.bay_defaults if is_bay else {}), **numbers}
    return load_forcing(model, resolve(model, given, steps=12), given, {state: ratios}, {state: usual}, is_bay=is_bay)


def fitted(series, ratios, model=NUTRIENTS, **options):
    return fit_response(series, 1, np.ones(MONTHS, bool), forcing_of(model, ratios, **options))


def claims(response):
    by_cell = zip(response.observed.T, response.predicted.T, response.usual.T, strict=True)
    return sum(skill_of(*own, np.arange(MONTHS) // 12).is_shown for own in by_cell)


def test_a_known_share_is_found_with_a_fair_error():
    response = fitted(*bays(0.5))
    assert response.share.mean() == pytest.approx(0.5, abs=0.06)
    assert response.error.mean() == pytest.approx(response.share.std(), rel=0.35)
    assert claims(response) >= 80


@pytest.mark.parametrize("case", ["noise", "shifted", "a trend in both"])
def test_skill_vanishes(case):
    series, ratios = bays(0.5 if case == "shifted" else 0.0, trend=0.6 * (case == "a trend in both"))
    assert claims(fitted(series, np.roll(ratios, 36, axis=0) if case == "shifted" else ratios)) <= 5


def test_no_year_leaks_into_its_own_prediction():
    series, ratios = bays(0.5)
    changed, year = series.copy(), slice(60, 72)
    changed[year] *= np.exp(np.random.default_rng(1).normal(1, 1, (12, CELLS)))
    before, after = fitted(series, ratios), fitted(changed, ratios)
    assert np.array_equal(before.predicted[year], after.predicted[year])
    assert np.array_equal(before.usual[year], after.usual[year])
    assert not np.allclose(before.predicted[:12], after.predicted[:12])


@pytest.mark.parametrize("is_bay", [True, False])
def test_the_built_in_model_gives_the_same_numbers_under_other_names(is_bay):
    table = model_as_table(NUTRIENTS)
    names = "|".join([*table["parameters"], *table["states"]])
    renamed = json.loads(re.sub(rf"\b({names})\b(?!\": \{{\"nitrogen)", r"my_\1", json.dumps(table)))
    for estimand in NUTRIENTS.calibrated:
        renamed["parameters"][f"my_{estimand}"]["calibrated"] = estimand
    model = model_from_table(renamed)
    assert settable_inputs(model) == ["my_decay", "my_mixed_depth", "my_chlorophyll_yield", "my_largest_share"]
    theirs, ours = (fitted(*bays(0.5), own, is_bay=is_bay) for own in (model, NUTRIENTS))
    assert all(np.array_equal(one, other, equal_nan=one is not None) for one, other in zip(theirs, ours, strict=True))


def own_model(step, level=lambda state, p: state.algae, algae=None, **parameters):
    rivers = Source(
        loads={"food": "load"},
        controls={"cut": Control(0, 1)},
        discharge=lambda control, p: (1 - control.cut) * p.load,
        depth=1,
        decay={"food": 1},
        usual={"food": "usual_food"},
    )
    return Model(
        "own",
        states={"algae": algae or State(0.3), "food": State(0, "mg m-3", drifts=True)},
        parameters={"usual_food": Parameter(0), "rate": Parameter(1, calibrated="recovery"), **parameters},
        sources=rivers,
        step=step,
        level=level,
        time_unit="month",
    )


def saturating(unit=1.0):
    """Monod's curve, whose half-saturation is fitted in hundredths, or any other `unit`, of the usual food."""

    def step(state, control, p):
        capacity = state.food / (state.food + p.half_food)
        return capacity + (state.algae - capacity) * np.exp(-p.rate)

    return own_model(
        step,
        half=Parameter(1 / unit, above=0, calibrated="river_share"),
        half_food=Parameter(lambda p: unit * p.half * p.usual_food),
    )


def saturating_bays(half, noise=0.1):
    """The same equations, written out again."""
    _, ratios = bays(0)
    algae, series = 1 / (1 + half), []
    for capacity in ratios / (ratios + half):
        algae = capacity + (algae - capacity) * np.exp(-1)
        series.append(algae)
    return np.array(series) * np.random.default_rng(1).lognormal(0, noise, ratios.shape), ratios


def test_a_half_saturation_is_found_within_its_error_in_any_unit():
    series, ratios = saturating_bays(0.6)
    response = fitted(series, ratios, saturating())
    assert abs(response.share.mean() - 0.6) < response.error.mean() < 0.15  # the prior, at 1, draws it up
    assert (abs(response.share - 0.6) < 2 * response.error).mean() >= 0.85
    assert claims(response) >= 90
    assert fitted(series, ratios, saturating(0.01)).share == pytest.approx(100 * response.share, rel=1e-6)


def test_an_own_model_has_no_skill_on_noise():
    assert claims(fitted(*bays(0.0), saturating())) <= 5


def test_loads_that_never_change_leave_an_own_models_prior():
    series, ratios = bays(0.0)
    response = fitted(series, np.ones_like(ratios), saturating())
    assert response.share == pytest.approx(1)
    assert response.error == pytest.approx(1 / 3)
    no_cells = forcing_of(saturating(), ratios).of(np.arange(0))
    assert not fit_response(series[:, :0], 1, np.ones(MONTHS, bool), no_cells).share.size


def test_full_equations_agree_with_a_reduced_form_that_is_exact():
    """Its state is a ratio to a level that changes with the season."""
    model = own_model(
        lambda state, control, p: (
            state.algae ** np.exp(-p.rate)
            * (1 + p.river_share * (state.food / p.usual_food - 1)) ** (1 - np.exp(-p.rate))
        ),
        algae=State(0.3, relative_to=lambda p: 2 + np.cos(np.pi * p.time / 6)),
        river_share=Parameter(0.35, at_least=0, at_most=0.95),
    )
    full, reduced = fitted(*bays(0.5), model), fitted(*bays(0.5))
    assert full.share == pytest.approx(reduced.share, abs=1e-5)
    assert full.error == pytest.approx(reduced.error, abs=1e-5)
    assert full.predicted == pytest.approx(reduced.predicted, abs=1e-5)


def test_a_fit_keeps_its_level_above_zero_and_its_stored_share_within_the_limits():
    def linear(state, control, p):
        return np.maximum(1 + p.river_share * (state.food / p.usual_food - 1), 0)

    _, ratios = bays(0)
    unbounded = fitted(ratios**3, ratios, own_model(linear, river_share=Parameter(0.35)))
    assert np.isfinite(unbounded.predicted).all()
    assert (unbounded.share > 0.95).all()
    bounded = fitted(ratios**3, ratios, own_model(linear, river_share=Parameter(0.35, at_most=0.6)))
    assert 0.59999 < float(np.float32(bounded.share.max())) <= 0.6


@pytest.mark.parametrize(
    ("name", "level", "message"),
    [
        ("k", lambda state, p: state.food**p.k, 'Add calibrated="river_share"'),
        ("river_share", lambda state, p: state.food, "does not change how the level responds"),
        ("river_share", lambda state, p: p.river_share * state.food, "does not change how the level responds"),
        ("river_share", lambda state, p: state.food / p.usual_food - p.river_share, "does not stay above zero"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(name, level, message):
    model = own_model(lambda state, control, p: state.algae, level, **{name: Parameter(0.5)})
    with pytest.raises(ModelError, match=message):
        fitted(*bays(0.5), model)


def test_the_forward_test_passes_on_a_response_and_not_on_noise():
    def passes(response):
        years = np.arange(MONTHS) // 12
        tests = [forward_test(response.observed[:, bay], *response.forward[..., bay], years) for bay in range(100)]
        return sum(test.p_value <= LEVEL and test.error <= MOST_ERROR for test in tests)

    assert passes(fitted(*bays(0.0))) <= 5
    assert passes(fitted(*bays(0.5))) >= 20  # eight later years give it little power
