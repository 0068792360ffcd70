"""`planktide.Transport`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from planktide.models.transport import USUAL_DIFFUSIVITY

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Transport:
    """Currents and diffusion, which carry the states that a model declares with ``drifts=True``.

    Each field is a number, or an array on the grid of the model's inputs. An array with a dimension ``step``, of N or
    N + 1 values, changes over the steps. The currents' divergence is removed, so that a constant stays constant.

    Parameters
    ----------
    east, north : float or xarray.DataArray, default 0
        The current's components in m/s, or in the array's own ``units``. NaN counts as still water.
    diffusivity : float or xarray.DataArray, default 500
        In m2/s.

    Examples
    --------
    >>> import planktide
    >>> chlorophyll = planktide.open_raster("chl.nc")
    >>> result = planktide.solve("plankton-anchored", chlorophyll=chlorophyll, transport=planktide.Transport(0.05))
    >>> round(float(result["current_east"].mean()), 3)
    0.05
    """

    east: float | xr.DataArray = 0.0
    north: float | xr.DataArray = 0.0
    diffusivity: float | xr.DataArray = USUAL_DIFFUSIVITY
