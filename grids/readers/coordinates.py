"""Tell which of a file's variables are its coordinates, by CF attributes or else by customary names."""

import re
from collections.abc import Mapping

import xarray as xr

Variables = Mapping[str, xr.Variable]

_CORNER = r"(cell_)?([lu][lr]_|[sn][we]_)?"  # as in Global Fishing Watch's cell_ll_lat
_NAMES = {
    "lat": rf"(nav_|grid_?|geo|[gtx]|{_CORNER})?lat(itude)?s?(_rho|_[tuv]|_?deg\w*)?",
    "lon": rf"(nav_|grid_?|geo|[gtx]|{_CORNER})?(lon|lng|long|longitude)s?(_rho|_[tuv]|_?deg\w*)?",
    "time": r"t|times?|dates?|date_?time|timestamp|time_\w+|\w+_time|days?|months?|years?|day_?of_?year|doy",
    "depth": (
        r"z|zlev|o?lev(el)?|layer|depth\w*|altitude|elevation|height|pres(sure)?"
        r"|s_rho|s_w|sigma|siglay|st_ocean|z_[lt]\w*"
    ),
    "y": r"y|yc|northing|y_?coord\w*",
    "x": r"x|xc|easting|x_?coord\w*",
}
_STANDARD_NAMES = {
    **{"latitude": "lat", "longitude": "lon", "time": "time", "depth": "depth", "altitude": "depth"},
    **{"projection_y_coordinate": "y", "projection_y_angular_coordinate": "y"},
    **{"projection_x_coordinate": "x", "projection_x_angular_coordinate": "x"},
    **{"grid_latitude": "rotated", "grid_longitude": "rotated", "forecast_reference_time": "issued"},
}


def role(name: str, attributes: Mapping[str, object]) -> str | None:
    """One of lat, lon, y, x, time, depth, rotated and issued; or None."""
    units = str(attributes.get("units", "")).lower()
    standard_name = str(attributes.get("standard_name"))
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    if direction := re.fullmatch(r"degrees?[_ ]?(n|north|e|east)", units):
        return "lat" if direction[1].startswith("n") else "lon"
    if " since " in units or " as %y" in units:
        return "time"
    for kind, pattern in _NAMES.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return kind
    if "positive" in attributes or re.fullmatch(r"ocean_\w+_coordinate\w*", standard_name):
        return "depth"
    return {"T": "time", "Z": "depth", "Y": "y", "X": "x"}.get(str(attributes.get("axis")).upper())


def along(data: xr.Variable, variables: Variables, kind: str) -> xr.Variable | None:
    """The one-dimensional coordinate of `data` that has this role. One that is named for its dimension comes first."""
    found = {
        name: variable
        for name, variable in variables.items()
        if variable.ndim == 1 and variable.dims[0] in data.dims and role(name, variable.attrs) == kind
    }
    return next((variable for name, variable in found.items() if name in data.dims), next(iter(found.values()), None))
