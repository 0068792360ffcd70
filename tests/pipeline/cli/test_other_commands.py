"""--help, reproduce, orders, list and inspect."""

import pytest
from samples import REFERENCE, ROOT, cloudy


def test_reproduce_computes_each_verdict(cli):
    rows = {line.split()[0]: line for line in cli("reproduce").out.splitlines()[1:]}
    for name, known in REFERENCE["augmentation"].items():
        assert [float(word) for word in rows[name].split()[5:7]] == pytest.approx(
            [known["controlled"], known["printed"]], abs=6e-5
        )
    counts = [
        sum(verdict in row for row in rows.values())
        for verdict in ("reproduced", "ours is higher", "within", "miss", "bound")
    ]
    assert counts == [7, 11, 1, 2, 1]
    assert all(row in (ROOT / "docs/methods/models.md").read_text() for row in rows.values())


def test_orders_are_compared_best_first(cli):
    lines = cli(
        "orders", "--order", "augment,grow,prey-on,decay", "--order", "grow,prey-on,decay,augment"
    ).out.splitlines()
    assert [(line.split()[2], line[-1]) for line in lines[1:]] == [("0.509583", "A"), ("0.482465", "B")]


@pytest.mark.quick
def test_list_and_inspect(cli):
    listing = cli("list").out
    assert all(
        text in listing for text in ("pollution mortality of phytoplankton", "month-1", "stocking-threshold", "morocco")
    )
    seen = cli("inspect", cloudy("a_2019-05-01.nc")).out
    for fact in (
        "chlor_a",
        "longitude -14 to -10",
        "0.5 x 0.5 degrees",
        "2019-05-01",
        "36 of 48",
        "0.72 to 2.41",
        "Rows reversed",
    ):
        assert fact in seen
