"""Start one of planktide's own processes quickly. None of this is done to a program that imports planktide."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def no_collections() -> Iterator[None]:
    """Imports make many objects and no garbage. So search for none meanwhile, nor later among what they have made."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Make a module that is not yet imported look missing, for a while."""
    if module in sys.modules:
        yield
        return
    sys.modules[module] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[module]


def import_xarray_alone(with_rioxarray: bool = False) -> None:
    """Keep xarray and rioxarray from importing `dask.array`, and SciPy with it, which is a tenth of a small run.

    Both do so only if they can: one to recognise dask's masked arrays, and one to write them. No command makes any.
    """
    import xarray as xr

    with _hidden("dask.array"):
        xr.Variable("cell", [0.0])
        if with_rioxarray:
            import rioxarray  # noqa: F401


def import_numba_alone() -> None:
    """Keep Numba from importing `scipy.linalg` to look for BLAS, which no kernel uses."""
    with _hidden("scipy.linalg"):
        import numba.np.arraymath  # noqa: F401
