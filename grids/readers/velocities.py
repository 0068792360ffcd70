"""Find a component of the surface current among a file's variables."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from planktide.grids.errors import GridError, NotTheProduct

EAST, NORTH = "eastward", "northward"

_DIRECTIONS = {
    EAST: r"east(ward)?|zonal",
    NORTH: r"north(ward)?|meridi(onal|an)",
}
_LETTERS = {EAST: ("u", "x"), NORTH: ("v", "y")}
# U stands for u or v, and X for x or y.
_CUSTOMARY_NAMES = (
    r"(water|ocean|sea|surf(ace)?|cur(r|rent)?|vel(ocity)?|ss)?_?U_?"
    r"(o|s|os|g|gos|gosa|m|total|tide|sd|vel(ocity)?|cur(r|rent)?|surf(ace)?|comp(onent)?)?|vXo|vo(zo|me)crtX"
)
_MOTION = r"veloc|current|speed"
_WIND = r"wind|(?<![a-z])[uv]_?10m?(?![a-z\d])|(?<![a-z])[uv](as|wnd|grd)(?![a-z])"
_NO_CURRENT = r"bottom|stress|(?<![a-z])(err|error|std|unc|ice|stokes|tau)(?![a-z])|uncertainty|anomal|transport|gosa"
_PARTIAL = r"geostroph|ekman|tid(e|al)|mask|barotropic|^[uv](g|gos|m|sd)$"  # taken only if there is nothing else


class NoSuchComponent(NotTheProduct):
    """A file lacks this component, which another file may hold."""


class WrongMotion(GridError):
    """A file holds velocities that cannot serve as currents."""


class Component(NamedTuple):
    name: str
    follows_grid: bool  # it runs along the grid's x or y, which need not be east or north


def find_component(variables: Mapping[str, Mapping[str, object]], direction: str) -> Component:
    """`variables` maps each name to its attributes."""
    described = {
        name: " ".join([name, *(str(attributes.get(key, "")) for key in ("standard_name", "long_name"))]).lower()
        for name, attributes in variables.items()
    }
    pointing = [name for name, text in described.items() if _points(name, text, direction)]
    # A total current may go on to say that it includes the wind's drift.
    winds = [name for name, text in described.items() if re.search(_WIND, text) and not _says_water(text)]
    currents = [name for name in pointing if name not in winds and not _is_something_else(described[name])]
    if not currents and winds:
        raise WrongMotion(
            f"it holds winds ({', '.join(winds)}), not currents. Give the sea's surface velocity, as Copernicus "
            "Marine, OSCAR and HYCOM do."
        )
    if not currents:
        raise NoSuchComponent(f"it has no {direction} current, but {', '.join(variables)}.")

    def merit(name: str) -> tuple[bool, bool, bool]:
        is_partial = re.search(_PARTIAL, name.lower()) or re.search(_PARTIAL, described[name])
        return "total" in described[name], not is_partial, "geostroph" in described[name]

    best = max(currents, key=merit)
    says_compass = re.search(_DIRECTIONS[direction], described[best])
    return Component(best, not says_compass)


def _points(name: str, text: str, direction: str) -> bool:
    letter, axis = _LETTERS[direction]
    if re.fullmatch(_CUSTOMARY_NAMES.replace("U", letter).replace("X", axis), name, re.IGNORECASE):
        return True
    if re.fullmatch(_DIRECTIONS[direction], name, re.IGNORECASE) or f"sea_water_{axis}_velocity" in text:
        return True
    return bool(re.search(_DIRECTIONS[direction], text) and re.search(_MOTION, text))


def _says_water(text: str) -> bool:
    return bool(re.search(r"current|water", text))


def _is_something_else(text: str) -> bool:
    return bool(re.search(r"(?<![a-z])(err|error)(?![a-z])|uncertainty", text)) or (
        bool(re.search(_NO_CURRENT, text)) and "total" not in text
    )
