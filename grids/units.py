"""The many spellings of a concentration, a temperature, a length and a speed, in rasters."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import partial

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.time.dates import DAY, MONTH

_MILLIGRAMS = {"kg": 1e6, "g": 1e3, "mg": 1.0, "ug": 1e-3, "ng": 1e-6}
_CUBIC_METRES = {"m3": 1.0, "dm3": 1e-3, "l": 1e-3, "ml": 1e-6, "cm3": 1e-6}
_BASES = {"ln": math.e, "loge": math.e, "log2": 2.0}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"ft|foot|feet": 0.3048,
    r"us[ _-]?(survey[ _]?)?(ft|foot|feet)": 1200 / 3937,
    r"fathoms?": 1.8288,
}
_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
    r"mo|months?": MONTH,
    r"a|y|yrs?|years?|annum": 12 * MONTH,
}
_SPELLINGS = (
    ("\N{GREEK SMALL LETTER MU}|\N{REPLACEMENT CHARACTER}(?=g)|micro", "u"),
    ("\N{MINUS SIGN}", "-"),
    ("\N{REPLACEMENT CHARACTER}", "3"),  # a superscript three from a Windows code page
    (r"(of)?[ _]*chl(orophyll|or)?([-_ ]?a\b)?", ""),
    ("milli", "m"),
    ("kilo", "k"),
    ("nano", "n"),
    ("deci", "d"),
    ("centi", "c"),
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
    if log := re.match(r"(log_?10|log_?e|log_?2|lg|ln|log)\b\s*(?:of\b)?\s*[(\[]?\s*(re\b)?\s*(1\s)?", text):
        base, text = _BASES.get(log[1].replace("_", ""), 10.0), text[log.end() :]
    multiple, text = _leading_number(text)
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    if text in ("", "1", "none", "unknown", "unitless", "dl", "-"):
        return base, None
    for mass, milligrams in _MILLIGRAMS.items():
        for volume, cubic_metres in _CUBIC_METRES.items():
            inverse = volume.replace("3", "-3") if "3" in volume else f"{volume}-1"
            if text in (f"{mass}/{volume}", mass + inverse):
                return base, multiple * milligrams / cubic_metres
    raise GridError(
        f"its unit '{units}' is not a mass concentration such as mg m-3. Pick the chlorophyll with --variable "
        "or, if the label is wrong, state the unit with --units."
    )


def conversion(stated: str, wanted: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function from one mass concentration or temperature to another. It is None if there is nothing to do."""
    zeros = [_zero_in_kelvin(unit) for unit in (stated, wanted)]
    if zeros[0] is not None and zeros[1] is not None:
        return partial(np.add, zeros[0] - zeros[1]) if zeros[0] != zeros[1] else None
    try:
        (base, factor), (wanted_base, wanted_factor) = concentration(stated), concentration(wanted)
    except GridError:
        return None
    if wanted_base or wanted_factor is None:
        return None
    ratio = 1.0 if factor is None else float(f"{factor / wanted_factor:g}")
    return partial(_convert, base, ratio) if base or ratio != 1 else None


def _zero_in_kelvin(unit: str) -> float | None:
    text = re.sub(r"^(°|deg(ree)?s?)[ _]*", "", unit.strip().lower())
    if text in ("k", "kelvin", "kelvins"):
        return 0.0
    return 273.15 if text == "celsius" or (text == "c" and text != unit.strip().lower()) else None


def _convert(base: float | None, ratio: float, values: np.ndarray) -> np.ndarray:
    return (base**values if base else values) * ratio


def metres_in(unit: str) -> float | None:
    """The length of a unit such as km or "100 m", or None if it is no length."""
    multiple, text = _leading_number(unit.strip().lower())
    return multiple * metres if (metres := _size_in(_METRES, text)) else None


def metres_a_second_in(unit: str) -> float | None:
    if re.fullmatch(r"knots?|kn|kts?", unit.strip().lower()):
        return 1852 / 3600
    length, seconds = _per_time(unit)
    return metres / seconds if seconds and (metres := metres_in(length)) else None


def _per_time(unit: str) -> tuple[str, float | None]:
    """The two parts of a rate, such as cm/s or cm s-1: the first as text, and the second in seconds."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-").replace("_", " ").strip()
    text = re.sub(r"^(c?m)s(?=\W*1)", r"\1 s", text)
    match = re.fullmatch(r"(.+?)\s*(?:/|\bper\b)\s*([a-z]+)|(.+?)[\s.*·]+([a-z]+)\s*(?:\^|\*\*)?[({]?-1[)}]?", text)
    return ((match[1] or match[3]), _size_in(_SECONDS, match[2] or match[4])) if match else (text, None)


def _size_in(sizes: dict[str, float], text: str) -> float | None:
    return next((size for pattern, size in sizes.items() if re.fullmatch(pattern, text)), None)


def _leading_number(text: str) -> tuple[float, str]:
    """The multiple that a unit begins with, as in 1e-6 kg m-3 or 10^-6 kg m-3, and the rest of it."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if power := re.match(r"(?:1\s*[x*]\s*)?10\s*(?:\^|\*\*|(?=-))\(?([-+]?\d+)\)?[\s*.]*(?=[^\W\d])", text):
        return 10.0 ** int(power[1]), text[power.end() :]
    if number := re.match(r"(\d+\.?\d*(?:e[-+]?\d+)?)(?![\d.]|e[-+]?\d)[\s*]*(?=[^\W\d])", text):
        return float(number[1]), text[number.end() :]
    return 1.0, text
