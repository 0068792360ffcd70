"""A deprecated call fails the tests if planktide makes it, and not if a library does."""

import warnings

import pytest

pytestmark = [pytest.mark.quick, pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])]


@pytest.mark.parametrize("module", ["planktide", "planktide.grids.time.dates"])
def test_our_own_is_an_error(category, module):
    with pytest.raises(category):
        warnings.warn_explicit("deprecated", category, "a.py", 1, module)


def test_a_librarys_own_is_only_shown(category):
    with warnings.catch_warnings(record=True) as shown:
        warnings.warn_explicit("deprecated", category, "a.py", 1, "xarray.core")
    assert [warning.category for warning in shown] == [category]
