"""A model says which of a calibration's estimates each parameter takes."""

import pytest

from planktide import Model, Parameter, State, built_in
from planktide.models.declaration.estimands import ESTIMANDS, share_deviation_spread
from planktide.models.declaration.text_form import model_as_table, model_from_table
from planktide.models.errors import ModelError


def declared(**parameters):
    return Model("pond", states={"x": State(1)}, parameters=parameters, step=lambda state, control, p: state.x)


def test_a_declaration_comes_before_a_name_and_survives_storing():
    model = declared(
        baseline=Parameter(1),
        recovery=Parameter(1),
        rate=Parameter(1, calibrated="recovery"),
        spread=Parameter(2, calibrated="river_share"),
    )
    for own in (model, model_from_table(model_as_table(model))):
        assert own.calibrated == {"baseline": "baseline", "recovery": "rate", "river_share": "spread"}
    assert built_in("plankton-nutrients").calibrated == {name: name for name in ESTIMANDS}


def test_a_bay_replaces_the_default_of_a_share_but_not_of_an_exponent():
    assert built_in("plankton-nutrients").bay_defaults == {"river_share": 0.35}
    assert declared(river_share=Parameter(0.6)).bay_defaults == {"river_share": 0.35}
    assert declared(exponent=Parameter(2, calibrated="river_share")).bay_defaults == {}


@pytest.mark.parametrize(
    ("estimands", "message"), [(["river_shares"], "Did you mean 'river_share'"), (["spread"] * 2, "Both 'a' and 'b'")]
)
def test_a_wrong_declaration_is_refused(estimands, message):
    with pytest.raises(ModelError, match=message):
        declared(**{name: Parameter(1, calibrated=own) for name, own in zip("ab", estimands, strict=False)})


def test_a_share_without_skill_is_as_uncertain_as_a_prior_one():
    shares, errors = [0.6, 0.3, None], [0.05, 0.01, None]
    assert share_deviation_spread(shares, errors, has_skill=True) == 1
    assert share_deviation_spread(shares, errors, has_skill=False) * 0.05 == pytest.approx(0.6 / 3)
