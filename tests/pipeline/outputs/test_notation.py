"""Numbers and amounts as people read them."""

import pytest

from planktide.outputs.notation import number
from planktide.outputs.sea_tables import sources_sentence


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (0.012345, 3, "0.0123"),
        (12345.6, 4, "12,346"),
        (2.345e9, 2, "2.3 billion"),
        (-150e6, 2, "-150 million"),
        (999.6e6, 3, "1,000 million"),
        (float("nan"), 3, "n/a"),
    ],
)
def test_a_number_has_no_exponent_beside_a_word(value, digits, text):
    assert number(value, digits) == text


def test_a_control_whose_name_begins_with_load_is_no_substance():
    sea = {"sources": [{"load": 40.0, "load_cut": [0.1, 0.2], "moved_km": 0}] * 2, "left_out": []}
    assert sources_sentence(sea, ["dye"]) == "Sources: 2 with 80 t a year."
