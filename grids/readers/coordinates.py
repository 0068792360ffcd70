"""Tell which of a file's variables are its coordinates, by CF attributes or else by customary names."""

import re
from collections.abc import Mapping
from typing import Any

_NAMES = {
    "lat": r"(nav_|grid_?|g)?lat(itude)?s?(_rho|_t|_?deg\w*)?",
    "lon": r"(nav_|grid_?|g)?(lon|lng|long|longitude)s?(_rho|_t|_?deg\w*)?",
    "time": r"t|times?|dates?|date_?time|time_\w+|\w+_time|days?|months?|years?",
    "depth": r"z|zlev|lev|level|depth\w*|altitude|elevation|height|s_rho|st_ocean|z_[lt]",
    "y": r"y|yc|northing|y_?coord\w*",
    "x": r"x|xc|easting|x_?coord\w*",
}
_STANDARD_NAMES = {"latitude": "lat", "longitude": "lon", "time": "time", "depth": "depth", "altitude": "depth"}
_STANDARD_NAMES |= {"projection_y_coordinate": "y", "projection_x_coordinate": "x"}
_STANDARD_NAMES |= {"grid_latitude": "rotated", "grid_longitude": "rotated"}


def role(name: str, attributes: Mapping[str, Any]) -> str | None:
    """One of lat, lon, y, x, time, depth and rotated; or None."""
    units = str(attributes.get("units", "")).lower()
    if (standard := str(attributes.get("standard_name"))) in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard]
    if direction := re.fullmatch(r"degrees?[_ ]?(n|north|e|east)", units):
        return "lat" if direction[1].startswith("n") else "lon"
    if " since " in units:
        return "time"
    named = next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, name, re.I)), None)
    by_axis = {"T": "time", "Z": "depth", "Y": "y", "X": "x"}.get(str(attributes.get("axis")).upper())
    return named or by_axis or ("depth" if "positive" in attributes else None)
