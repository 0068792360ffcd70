"""Choose the variable, band or column that is meant: the chlorophyll, a layer, or a component of the current."""

import re
from collections.abc import Mapping

from planktide.grids.errors import GridError, NotTheProduct
from planktide.grids.readers.components import find_component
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
        reading.component = find_component(variables, reading.options.component)
        return reading.component.name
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
