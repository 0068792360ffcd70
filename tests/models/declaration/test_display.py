"""A model as a notebook shows it."""

import re
from xml.etree import ElementTree

import pytest

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.registry import BUILT_IN

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_model_displays_an_equation_for_each_state_and_a_row_for_each_parameter(name):
    model = planktide.built_in(name)
    page = model._repr_html_()
    equations = [set(re.findall(r"<mi>(\w+)</mi>", one)) for one in re.findall(r"<math.*?</math>", page, re.DOTALL)]
    assert len(equations) >= len(model.states)
    assert {*model.states, *model.controls} <= set().union(*equations)
    assert all(f">{parameter}</td>" in page for parameter in model.inputs)


def test_a_displayed_model_has_its_own_equation_and_keeps_text_as_text():
    model = Model(
        "<script>",
        states={"fish": State(1, meaning="<b>cod</b>")},
        controls={"effort": Control(0, 1)},
        parameters={"growth_rate": Parameter(0.25)},
        step=lambda x, u, p: x.fish * (1 + p.growth_rate - u.effort),
        benefit=lambda x, u, p: x.fish * u.effort,
    )
    page = ElementTree.fromstring(model._repr_html_().replace("&middot;", "·").replace("&InvisibleTimes;", ""))
    assert {element.text for element in next(page.iter("math")).iter("mi")} == {"fish", "growth_rate", "effort"}
    assert not {"script", "b"} & {element.tag for element in page.iter()}
    assert all(text in "".join(page.itertext()) for text in ("<script>", "<b>cod</b>", "0.25"))
