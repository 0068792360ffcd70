"""The many spellings of a concentration."""

import re
import unicodedata

from planktide.grids.errors import GridError

_MILLIGRAMS = {"kg": 1e6, "g": 1e3, "mg": 1.0, "ug": 1e-3, "ng": 1e-6}
_CUBIC_METRES = {"m3": 1.0, "dm3": 1e-3, "l": 1e-3, "ml": 1e-6, "cm3": 1e-6}
_SPELLINGS = (
    ("\N{GREEK SMALL LETTER MU}|\N{REPLACEMENT CHARACTER}(?=g)|micro", "u"),
    ("\N{MINUS SIGN}", "-"),
    ("\N{REPLACEMENT CHARACTER}", "3"),  # a superscript three from a Windows code page
    (r"(of)?[ _]*chl(orophyll|or)?([-_ ]?a\b)?", ""),
    ("milli", "m"),
    ("kilo", "k"),
    ("nano", "n"),
    ("gram(me)?s?", "g"),
    ("cubic[ _]*met(er|re)s?|met(er|re)s?[ _]*cubed", "m3"),
    ("met(er|re)s?", "m"),
    ("lit(er|re)s?", "l"),
    (r"(?<![a-z])per(?![a-z])", "/"),
    (r"[\s_^*.·(){}\[\]]", ""),
)


def concentration(units: str) -> tuple[float | None, float | None]:
    """The base of the logarithm, if it is one, and the factor to mg m-3, if a unit is stated."""
    text = unicodedata.normalize("NFKC", units).lower().strip()
    base = None
    if log := re.match(r"(log_?10|lg|ln|log)\b\s*\(?\s*(re\b)?\s*(1\s)?", text):
        base, text = 2.718281828459045 if log[1] == "ln" else 10.0, text[log.end() :]
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    if text in ("", "1", "none", "unknown", "unitless", "dl", "-"):
        return base, None
    for mass, milligrams in _MILLIGRAMS.items():
        for volume, cubic_metres in _CUBIC_METRES.items():
            inverse = volume.replace("3", "-3") if "3" in volume else f"{volume}-1"
            if text in (f"{mass}/{volume}", mass + inverse):
                return base, milligrams / cubic_metres
    raise GridError(
        f"its unit '{units}' is not a mass concentration such as mg m-3. Pick the chlorophyll with --variable "
        "or, if the label is wrong, state the unit with --units."
    )
