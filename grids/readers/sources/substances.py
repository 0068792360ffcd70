"""What a load is of, by its heading or its rows; and the share of its mass that is nitrogen or phosphorus."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import words_of


class _Nutrient(NamedTuple):
    name: str
    molar_mass: float
    as_element: str  # words that show a load to be weighed as the element
    total: str
    forms: str  # that are part of the total, and are weighed as the element
    compounds: dict[str, tuple[str, float]]  # by formula: its words, and its molar mass


_NUTRIENTS = {
    "N": _Nutrient(
        "nitrogen",
        14.007,
        r"n|nitrogen|(no[23x]|nh[34])n",
        r"tn|ntot|totn|(total|tot) (nitrogen|n)|(nitrogen|n) (total|tot)",
        r"tkn|kjeldahl|tdn|din|don|nox|(no[23x]|nh[34])n|(in)?organic|dissolved|particulate",
        {
            "NO3": ("no3|nitrates?", 62.004),
            "NO2": ("no2|nitrites?", 46.006),
            "NH4": ("nh4|ammonium", 18.039),
            "NH3": ("nh3|ammonia", 17.031),
        },
    ),
    "P": _Nutrient(
        "phosphorus",
        30.974,
        r"p|phosphoro?us|po4p",
        r"tp|ptot|totp|(total|tot) (phosphoro?us|p)|(phosphoro?us|p) (total|tot)",
        r"tdp|dip|dop|srp|po4p|(in)?organic|dissolved|particulate",
        {"PO4": ("po4|(ortho)?phosphates?", 94.971)},
    ),
}
_OF_EITHER = r"(in)?organic|dissolved|particulate"
_OTHERS = (
    r"tss|tds|ss|ssc|spm|solids|sediments?|c?bod5?|cod|[tdp]oc|carbon|silica|silicon|sio2|dsi|chloride|sul(ph|f)ate|"
    r"salt|oil|(micro)?plastics?|pcbs?|pahs?|hg|pb|cd|zn|cu|fe|mercury|lead|cadmium|zinc|copper|iron|nickel|arsenic"
)


def _says(pattern: str, text: str) -> bool:
    text = re.sub(r"^TON(?![A-Za-z/]| [Pp][Ee][Rr])", "organic nitrogen", text)
    return bool(re.search(rf"\b({pattern})\b", words_of(text)))


def nutrient_in(text: str) -> str:
    """N or P, if the words name that nutrient or a form of it; and otherwise nothing."""
    text = re.sub(_OF_EITHER, "", text, flags=re.IGNORECASE)
    for element, own in _NUTRIENTS.items():
        if _says(
            "|".join([own.as_element, own.total, own.forms, *(words for words, _ in own.compounds.values())]), text
        ):
            return element
    return ""


def is_a_form(text: str) -> bool:
    """Whether the words name only a part of a nutrient, such as nitrate."""
    own = _NUTRIENTS.get(nutrient_in(text))
    return bool(own and _says("|".join([own.forms, *(words for words, _ in own.compounds.values())]), text))


def is_a_total(text: str) -> bool:
    return bool(nutrient_in(text)) and not is_a_form(text)


def check_can_be_added(names: Sequence[str]) -> None:
    """Refuse a sum of two nutrients, or of a nutrient's total and a part of that."""
    by_nutrient = {nutrient_in(name): name for name in names if nutrient_in(name) or _says(_OTHERS, name)}
    if len(by_nutrient) > 1:
        first, second, *_ = by_nutrient.values()
        raise GridError(f"{first} and {second} are different substances, which cannot be added. Pick one.")
    totals = [name for name in names if any(_says(own.total, name) for own in _NUTRIENTS.values()) and is_a_total(name)]
    if totals and (parts := list(filter(is_a_form, names))):
        raise GridError(f"{totals[0]} already includes {parts[0]}, so their sum counts that twice. Pick {totals[0]}.")


def share_that_is(element: str, name: str, weighed_as: str, is_stated: bool) -> float:
    """Of the mass of a load that is called `name`, and whose unit says that it is `weighed_as` that, if anything.

    A load of another substance is refused, unless the user has stated its unit. So is a compound that may be weighed
    either whole or by its `element`.
    """
    if (own := _NUTRIENTS.get(element)) is None or (weighed_as == element and is_stated):
        return 1.0
    found = nutrient_in(name) or nutrient_in(weighed_as)
    if found != element and (found or _says(_OTHERS, f"{name} {weighed_as}")):
        raise GridError(
            f"{name} is not {own.name}, which is the load that this model takes. Name a column of {own.name} as "
            f"FILE:COLUMN, or give a --model for this substance. If it is {own.name}, say so, as in "
            f"'FILE:unit=t {element}/yr'."
        )
    for formula, (words, molar_mass) in own.compounds.items():
        if _says(words, weighed_as) or _says(f"as ({words})", name):
            return own.molar_mass / molar_mass
        if _says(words, name) and weighed_as != element and not _says(f"{own.as_element}|tkn|din", name):
            raise GridError(
                f"{name} may be weighed as {element} or as {formula}, which is {molar_mass / own.molar_mass:.1f} times "
                f"as much. Say which in its unit, as in 'FILE:unit=t {element}/yr' or 'FILE:unit=t {formula}/yr'."
            )
    return 1.0
