"""Choose the variable, band or column that is meant: the chlorophyll, a layer, or a component of the current."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from planktide.grids.errors import GridError, NotTheProduct
from planktide.grids.readers.options import Reading

CHLOROPHYLL_WORD = re.compile(r"chl(?!ori)", re.I)
_PLAIN_NAMES = re.compile(r"(conc_?)?chl(or|orophyll)?[-_ ]?a?", re.I)
_ABOUT_ANOTHER = re.compile(
    r"(?<![a-z])(unc|uncertainty|err|error|bias|rmsd|rmse|std|stdev|stddev|sd|sigma|deviation|flags?|mask|"
    r"count|nobs|num|number|qual|quality|anom|anomaly)(?![a-z])",
    re.I,
)
_OTHER_PRODUCTS = re.compile(
    r"(n?sst|sss|poc|pic|par|kd|rrs|nflh|tsm|spm|cdom|phyc|temp\w*|depth|elev\w*)(?![a-z])", re.I
)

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


def choose_variable(variables: Mapping[str, Mapping[str, object]], reading: Reading) -> str:
    """`variables` maps each name to its attributes."""
    listing = ", ".join(variables)
    if not variables:
        raise NotTheProduct("it holds no gridded variable. Give a mapped product, such as NASA's Level-3 mapped (L3m).")
    if reading.options.variable is not None:
        wanted = reading.options.variable
        named = [wanted] if wanted in variables else [name for name in variables if name.lower() == wanted.lower()]
        if not named:
            raise NotTheProduct(f"it has no variable '{reading.options.variable}'. Choose from: {listing}.")
        return named[0]
    if reading.options.component:
        chosen, reading.follows_grid = find_component(variables, reading.options.component)
        reading.notes.append(f"Variable {chosen} is the {reading.options.component} current.")
        return chosen
    if not reading.options.chlorophyll:
        if len(variables) > 1:
            raise GridError(f"it has several variables: {listing}. Name one as FILE:VARIABLE.")
        return listing
    likely = [name for name, attributes in variables.items() if _is_chlorophyll(name, attributes)]
    plain = [name for name in likely if _PLAIN_NAMES.fullmatch(name)]
    if len(likely) == 1 or len(plain) == 1:
        chosen = (plain or likely)[0]
        others = ", ".join(name for name in likely if name != chosen)
        alternatives = f" --variable can pick {others}." if others else ""
        reading.notes.append(f"Variable {chosen} is the chlorophyll.{alternatives}")
        return chosen
    if likely:
        raise GridError(f"several variables could be the chlorophyll: {', '.join(likely)}. Pick one with --variable.")
    if len(variables) > 1 or _is_something_else(listing, variables[listing]):
        raise NotTheProduct(
            f"nothing in it is marked as chlorophyll. It has: {listing}. If one is, pick it with --variable."
        )
    reading.notes.append(f"Its only variable, {listing}, is taken to be chlorophyll.")
    return listing


def _is_chlorophyll(name: str, attributes: Mapping[str, object]) -> bool:
    standard, long = (str(attributes.get(key, "")) for key in ("standard_name", "long_name"))
    # A long name can go on to say anything, so only its first words can mark it as an error or an anomaly.
    ancillary = _ABOUT_ANOTHER.search(f"{name} {standard} {' '.join(long.split()[:3])}")
    return bool(CHLOROPHYLL_WORD.search(f"{name} {standard} {long}")) and not ancillary


def _is_something_else(name: str, attributes: Mapping[str, object]) -> bool:
    return bool(
        attributes.get("standard_name")
        or _OTHER_PRODUCTS.match(name)
        or _ABOUT_ANOTHER.search(name)
        or CHLOROPHYLL_WORD.search(str(attributes.get("long_name")))
    )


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
    currents = [name for name in pointing if name not in winds and not _is_no_current(described[name])]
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


def _is_no_current(text: str) -> bool:
    return bool(re.search(r"(?<![a-z])(err|error)(?![a-z])|uncertainty", text)) or (
        bool(re.search(_NO_CURRENT, text)) and "total" not in text
    )
