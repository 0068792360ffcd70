"""Start one of planktide's own processes quickly. None of this is done to a program that imports planktide."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def few_collections() -> Iterator[None]:
    """Imports make many objects and no garbage, so search for it seldom, and not at all on the way out."""
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.freeze()


def import_xarray_alone(with_rioxarray: bool = False) -> None:
    """Keep xarray and rioxarray from importing `dask.array`, and SciPy with it, which is a tenth of a small run.

    Both do so only if they can: one to recognise dask's masked arrays, and one to write them. No command makes any.
    """
    import xarray as xr

    if "dask.array" not in sys.modules:
        sys.modules["dask.array"] = None  # type: ignore[assignment]
        try:
            xr.Variable("cell", [0.0])
            if with_rioxarray:
                import rioxarray  # noqa: F401
        finally:
            del sys.modules["dask.array"]
