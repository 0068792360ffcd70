"""The points of a staggered (Arakawa C) grid, where velocities lie on the sides of the cells."""

import re

import numpy as np
import xarray as xr

_X_DIMENSION = r"(xi|x|i|ni|nx|n?r?lon(gitude)?)([_\d].*|[uvtchq])?"
_Y_DIMENSION = r"(eta|y|j|nj|ny|n?r?lat(itude)?)([_\d].*|[uvtchq])?"


def y_then_x(dims: tuple[str, str]) -> tuple[str, str]:
    """A model's two dimensions, of which x is the last unless their names say otherwise."""
    is_transposed = re.fullmatch(_X_DIMENSION, dims[0], re.I) and re.fullmatch(_Y_DIMENSION, dims[1], re.I)
    return (dims[1], dims[0]) if is_transposed else dims


def axis_of_sides(centres: xr.Variable, data: xr.Variable) -> int | None:
    """The axis along which `data` lies between the points of the map `centres`, as ROMS's u and v do; else None."""
    if centres.ndim != 2 or data.ndim < 2:
        return None
    excess = tuple(np.subtract(centres.shape, data.shape[-2:]))
    return {(1, 0): 0, (0, 1): 1}.get(excess)


def on_sides(values: np.ndarray, axis: int | None) -> np.ndarray:
    """The mean of each two neighbours along `axis`, if there is one."""
    return values if axis is None else (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
