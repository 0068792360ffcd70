import subprocess
import sys

import pint
import pytest

from planktide.grids import units

pytestmark = pytest.mark.quick


def test_the_sizes_for_attributes_are_pints():
    registry = pint.UnitRegistry()
    for sizes in units._SIZES.values():
        one = next(name for name, size in sizes.items() if size == 1)
        # Pint's fathom is the survey one, 2 parts in a million longer.
        expected = {name: registry.Quantity(*((6, "foot") if name == "fathom" else (1, name))) for name in sizes}
        assert sizes == pytest.approx({name: size.m_as(one) for name, size in expected.items()}, rel=1e-12, abs=0)


def test_a_rasters_units_need_no_pint():
    script = (
        "import sys; from planktide.grids.units import *;"
        "print(concentration('g m-3')[1], metres_a_second_in('cm/s'), seconds_in('hours'), 'pint' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1000.0", "0.01", "3600.0", "False"]


def test_a_word_in_a_heading_is_not_taken_for_an_attributes_unit():
    assert (units.metres_in("mm"), units.seconds_in("us"), units.months_in("mons")) == (0.001, 1e-6, 1)
    assert not any(units.unit_of_heading([heading]) for heading in ("load US", "load Mons"))
