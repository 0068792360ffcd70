"""Units, as rasters' attributes and tables' headings spell them.

Every spelling leads to Pint's name for its unit, through `_SPELLINGS`. An attribute holds one quantity of a known kind,
and is read by `concentration`, `metres_in`, `seconds_in` or `metres_a_second_in`. A heading may hold any unit among
other words, and is read into a `Unit` by `unit_of_heading` or `parse_unit`.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.time.dates import DAY, MONTH

TON = "ton"  # of no stated kind
_SPELLINGS = {  # for each kind of unit, Pint's name for its spellings. They match in any case, unless they say not
    "mass": {
        r"(?-i:Mg)|megagram(me)?s?": "tonne",
        r"t|tonnes?|toneladas?|tonnen": "tonne",
        r"tons?": TON,
        r"shortton": "short_ton",
        r"longton": "long_ton",
        r"kt|gg|kiloton(ne)?s?|ktons?|gigagram(me)?s?": "gigagram",
        r"tg|megaton(ne)?s?|teragram(me)?s?": "teragram",
        r"kgs?|kilos?|kilogram(me)?s?": "kilogram",
        r"g|gram(me)?s?": "gram",
        r"(?-i:mg)|milligram(me)?s?": "milligram",
        r"ug|microgram(me)?s?": "microgram",
        r"ng|nanogram(me)?s?": "nanogram",
        r"lbs?|pounds?": "pound",
        r"klbs?": "kilopound",
        r"oz|ounces?": "ounce",
        r"mol(es?)?": "mole",
        r"kmol(es?)?": "kilomole",
        r"(?-i:Mmol)": "megamole",
        r"gmol": "gigamole",
        r"(?-i:mmol)": "millimole",
        r"umol": "micromole",
    },
    "time": {
        r"a|y|yrs?|years?|annum|an|a[nñ]o|jahr": "year",
        r"mo|mon|mth|months?": "month",
        r"wk|weeks?": "week",
        r"d|days?|jour|d[ií]a|tag": "day",
        r"h|hrs?|hours?": "hour",
        r"min|minutes?": "minute",
        r"s|secs?|seconds?": "second",
    },
    "area": {r"ha|hectares?": "hectare", r"ac|acres?": "acre"},
    "volume": {
        r"l|lit(er|re)s?": "liter",
        r"(?-i:m[lL])": "milliliter",
        r"(?-i:M[lL])|megalit(er|re)s?": "megaliter",
        r"gal|gallons?": "gallon",
        r"mgal": "megagallon",
        r"acrefoot": "acre_foot",
    },
    "length": {
        r"m|met(er|re)s?": "meter",
        r"km|kilomet(er|re)s?": "kilometer",
        r"dm": "decimeter",
        r"cm": "centimeter",
        r"hm": "hectometer",
        r"ft|foot|feet": "foot",
        r"mi|miles?": "mile",
    },
}
_ONLY_IN_ATTRIBUTES = {  # more spellings. In a heading, mm is a month, US a country and Mons a town
    "time": {
        r"ns|nanosec(ond)?s?": "nanosecond",
        r"us|microsec(ond)?s?": "microsecond",
        r"ms|msecs?|millisec(ond)?s?": "millisecond",
        r"mins": "minute",
        r"mons": "month",
        r"common_years?": "common_year",
    },
    "length": {
        r"decimet(er|re)s?": "decimeter",
        r"centimet(er|re)s?": "centimeter",
        r"mm|millimet(er|re)s?": "millimeter",
        r"us[ _-]?(survey[ _]?)?(ft|foot|feet)": "survey_foot",
        r"fathoms?": "fathom",
    },
    "angle": {r"rad|radians?": "radian", r"urad|microradian": "microradian"},
    "pressure": {r"dbar|decibars?": "decibar", r"bar": "bar"},
}
_SIZES = {  # of the units of attributes, in the one whose size is 1. So no raster waits for Pint to be set up
    "mass": {"kilogram": 1e6, "gram": 1e3, "milligram": 1.0, "microgram": 1e-3, "nanogram": 1e-6},
    "volume": {"liter": 1.0, "milliliter": 1e-3},
    "length": {
        **{"kilometer": 1e3, "meter": 1.0, "decimeter": 0.1, "centimeter": 0.01, "millimeter": 0.001},
        **{"foot": 0.3048, "survey_foot": 1200 / 3937, "fathom": 1.8288},
    },
    "time": {
        **{"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0},
        **{"day": DAY, "week": 7 * DAY, "month": MONTH, "common_year": 365 * DAY, "year": 12 * MONTH},
    },
    "angle": {"radian": 1.0, "microradian": 1e-6},
    "pressure": {"decibar": 1.0, "bar": 10.0},
}
_BASES = {"ln": math.e, "loge": math.e, "log2": 2.0}
_CONCENTRATION_WORDS = (  # each with what takes its place, in this order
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
_PHRASES = {
    r"metric[ _-]*ton(ne)?s?|ton(ne)?s?[ _,]*metric": "tonne",
    r"(short|u\.?s\.?)[ _-]*tons?|tons?[ _,]*short": "shortton",
    r"(long|imperial|uk)[ _-]*tons?": "longton",
    r"(?:cubic|cu\.?)[ _]*([a-z]+)": r"\1^3",
    r"(?:square|sq\.?)[ _]*(k?m|mi|ft|(?:kilo)?met(?:er|re)s?|miles?|feet)": r"\1^2",
    r"ac(re)?[ _-]*f(oo|ee)?t": "acrefoot",
    r"tp([yad])": r"ton/\1",
    r"p\.a\.?": "/yr",
    r"(?<=/)(quarter|qtr)": "(3 month)",
    r"per (quarter|qtr)": "/(3 month)",
    r"cfs": "ft^3/s",
    r"cms|cumecs?": "m^3/s",
    r"mgd": "Mgal/d",
    r"ppm": "mg/l",
    r"ppb": "ug/l",
    r"(?-i:MG)[ _/]*L": "mg/l",
    r"(?-i:uM)": "umol/l",
    r"(k?m3)(s|d|yr?|a)": r"\1/\2",
    r"(?:°|deg(?:ree)?s?)[ _]*(c|celsius)|celsius": "degC",
    r"(?:°|deg(?:ree)?s?)[ _]*(f|fahrenheit)|fahrenheit": "degF",
    r"(?<![\d,.])(?<!\d )'?000'?s?(?!\d)": " 1000 ",
}
_FACTORS = {r"hundreds?": 1e2, r"thousands?|thous|ths|tsd": 1e3, r"millions?|mio|mln": 1e6, r"billions?|bn": 1e9}
_TWO_MEANINGS = {
    "mt": "metric tons or megatonnes",
    "MT": "metric tons or megatonnes",
    "Mt": "metric tons or megatonnes",
}
_TWO_MEANINGS |= {"MG": "milligrams, megagrams or million gallons", "MMOL": "millimoles or megamoles"}
_ELEMENTS = {  # each with its molar mass, and the names of what is weighed as it
    "N": (14.007, r"n|tn|tkn|din|don|ton|nox|nitrogen"),
    "P": (30.974, r"p|tp|dip|dop|srp|phosphorus"),
    "C": (12.011, r"c|toc|doc|poc|carbon"),
    "Si": (28.085, r"si|dsi|silicon"),
}
_COMPOUNDS = r"no2|no3|nh3|nh4|po4|sio2|o2|nitrate|ammoni(a|um)|phosphate|silica|bod5?|cod|tss|chla?|hg|pb|cd|zn|cu|fe"
_PERIODS = {r"annual(ly)?|yearly": "year", r"monthly": "month", r"weekly": "week", r"daily": "day"}
_FILLERS = r"of|as|in|x|total|tot"
_PLAIN_WORDS = rf"{_FILLERS}|loads?|loading|ld|flux|mean|avg|average|sum|est|estimated?|value|net|(19|20)\d\d"
_TRANSFORMS = r"log|log10|ln|sqrt|%|pct|percent(age)?|capita"
_OTHER_UNITS = r"[(\[].*[)\]]|utc|degrees?[_ ].*|°.*|%|[a-z]{1,2}/[a-z]{1,5}"
_TOKEN = re.compile(
    r"10\^[-+]?\d+|\d+(?:\.\d+)?[eE][-+]?\d+|\d{1,3}(?:[,. ]000)+(?!\d)|\d+(?:\.\d+)?"
    r"|[^\W\d_]+(?:\^[-+]?\d|-\d(?![\d,.])|\d(?!\d|\^|[eE]\d|[,.]\d)(?:(?<=O\d)|(?<=H\d))?|(?<=log)10)?|[/%$€£]"
)


LEAST_KELVIN = 100  # a smaller number is a difference of temperatures, which is the same in degrees Celsius


class UnclearUnit(GridError):
    """Something that looks like a unit or a factor, and was not understood."""


class Term(NamedTuple):
    kind: str  # a key of `_SPELLINGS`, or "other"
    name: str  # Pint's
    power: int


@dataclass(frozen=True)
class Unit:
    terms: tuple[Term, ...] = ()
    factor: float = 1.0
    substance: str = ""  # what is weighed or counted

    def __bool__(self) -> bool:
        return bool(self.terms) or self.factor != 1

    def __str__(self) -> str:
        def written(term: Term) -> str:
            power = abs(term.power)
            return term.name.replace("_", " ") + (f"^{power}" if power > 1 else "")

        above = [written(term) for term in self.terms if term.power > 0]
        factor = [f"{self.factor:,.10g}"] if self.factor != 1 or not above else []
        return "/".join([" ".join(factor + above), *(written(term) for term in self.terms if term.power < 0)])

    def term(self, kind: str) -> Term | None:
        return next((term for term in self.terms if term.kind == kind), None)

    def per(self, period: str) -> "Unit":
        return replace(self, terms=(*self.terms, Term("time", period, -1)))

    @property
    def kind(self) -> str:
        """One of load, total, yield, concentration, flow and other."""
        powers = {term.kind: sum(other.power for other in self.terms if other.kind == term.kind) for term in self.terms}
        if powers in ({"mass": 1, "time": -1}, {"mass": 1}):
            return "load" if "time" in powers else "total"
        if powers.get("mass") == 1 and ("area" in powers or "volume" in powers):
            return "yield" if "area" in powers else "concentration"
        return "flow" if powers.get("volume", 0) > 0 else "other"

    @property
    def has_any_ton(self) -> bool:
        return any(term.name == TON for term in self.terms)

    def in_pint(self) -> Any:
        """Without its factor. A ton of no stated kind is metric."""
        names = (f"{'tonne' if term.name == TON else term.name} ** {term.power}" for term in self.terms)
        return _registry().parse_units(" * ".join(names))


@cache
def _registry() -> Any:
    import pint  # slow to import, and to set up

    return pint.UnitRegistry()


def is_in_moles(unit: Unit) -> bool:
    return any(term.name.endswith("mole") for term in unit.terms)


def tonnes_a_year_in(unit: Unit, element: str = "") -> float:
    """The size of a unit of load. Moles are weighed as their substance if that is an element, or else as `element`."""
    quantity = unit.factor * unit.in_pint()
    if is_in_moles(unit):
        if (weighed := unit.substance or element) not in _ELEMENTS:
            raise UnclearUnit(f"moles are weighed by their element, one of {', '.join(_ELEMENTS)}, as in mol N/yr")
        quantity = quantity * _registry().Quantity(_ELEMENTS[weighed][0], "gram / mole")
    return float(f"{quantity.m_as('tonne / year'):.15g}")


def converter(stated: Unit, wanted: Unit) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function from one unit to another, or None if they measure different things."""
    own, other = stated.in_pint(), wanted.in_pint()
    if own.dimensionality != other.dimensionality:
        return None
    return lambda values: _registry().Quantity(values * stated.factor, own).m_as(other) / wanted.factor


def element_in(text: str) -> str:
    """The one element that some words name, if they do."""
    found = {_substance(word) for word in re.findall(r"[^\W_]+", text) if word != "ton"} & set(_ELEMENTS)
    return found.pop() if len(found) == 1 else ""


def names_a_substance(text: str) -> bool:
    return any(_substance(word) for word in re.findall(r"[^\W_]+", text))


def periods_in(headings: Iterable[str]) -> set[str]:
    """The periods that words such as "annual" name."""
    return {period for text in headings for word in _tokens(text) if (period := _lookup(_PERIODS, word))}


def parse_unit(text: str) -> Unit:
    """A text that is all unit. Any word of it that is not understood raises `UnclearUnit`."""
    if stray := re.search(r"[^\w\s/%^*.,·×⋅()\[\]{}°'+\-\N{MINUS SIGN}⁻]", text):  # noqa: RUF001
        raise UnclearUnit(f"'{stray[0]}' in '{text}' is not understood")
    return _unit_of(_tokens(text), text)


def is_unit(text: str) -> bool:
    """Whether a text holds a word that is surely a unit or a factor."""
    return any(_begins_a_unit(word) and len(word) > 1 for word in _tokens(text)) or bool(
        re.fullmatch(_OTHER_UNITS, text, re.IGNORECASE)
    )


def is_only_a_unit(text: str) -> bool:
    try:
        return bool(parse_unit(text)) and not re.match(r"[^(\[]+ [(\[]", text)
    except UnclearUnit:
        return bool(re.fullmatch(_OTHER_UNITS, text, re.IGNORECASE))


def units_mentioned(text: str) -> list[Unit]:
    """The masses and factors that a sentence names."""
    words = _tokens(text)
    masses = [
        term
        for word in words
        if len(word) > 1 and _begins_a_unit(word) and (term := _term(word)) and term.kind == "mass"
    ]
    factors = [factor for word in words if (factor := _factor(word)) and factor >= 1000]
    return [*(Unit((term,)) for term in masses), *(Unit(factor=factor) for factor in factors)]


def unit_of_heading(headings: Sequence[str], below: str = "") -> Unit:
    """All that a column's heading says of its unit: in brackets, among its words, and in a row of units `below`.

    Brackets that hold no unit are a remark, provided that the unit stands elsewhere and nothing in them looks like one.
    """
    found, remarks = [parse_unit(below)] if below else [], []
    for heading in headings:
        for inside in re.findall(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]", heading):
            try:
                found.append(parse_unit(inside) if not re.fullmatch(r"[\d\s/-]*(19|20)\d\d", inside) else Unit())
            except UnclearUnit as error:
                if any(len(word) > 1 and _begins_a_unit(word) for word in _tokens(inside)):
                    raise
                remarks.append(error)
        found.append(_unit_among_words(re.sub(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]", " ", heading), any(found)))
    whole = Unit()
    for unit in found:
        whole = joined(whole, unit)
    if remarks and not whole.term("mass") and not whole.term("volume"):
        raise remarks[0]
    return whole


def joined(one: Unit, other: Unit) -> Unit:
    """Two statements of one unit, each of which may be partial."""
    terms = list(one.terms)
    for term in other.terms:
        twin = next((own for own in one.terms if (own.kind, own.power > 0) == (term.kind, term.power > 0)), None)
        if twin is None:
            terms.append(term)
        elif twin.name == TON and term.name.endswith(("ton", "tonne")):
            terms[terms.index(twin)] = term
        elif twin != term and not (term.name == TON and twin.name.endswith(("ton", "tonne"))):
            raise UnclearUnit(f"it says both {one} and {other}")
    if len({one.factor, other.factor} - {1}) > 1:
        raise UnclearUnit(f"it says both {one} and {other}")
    return Unit(tuple(terms), one.factor if one.factor != 1 else other.factor, one.substance or other.substance)


def _unit_among_words(name: str, is_stated_elsewhere: bool) -> Unit:
    """The unit in a name such as load_kg_yr. Other words may stand around it, but none between or after its parts."""
    words = _tokens(name)
    if "TON" in words and (
        is_stated_elsewhere or any(_begins_a_unit(word) for word in words[words.index("TON") + 1 :])
    ):
        words = [word for word in words if word != "TON"]  # which is then organic nitrogen
    kept: list[str] = []
    if transform := next((word for word in words if re.fullmatch(_TRANSFORMS, word, re.IGNORECASE)), None):
        raise UnclearUnit(f"'{transform}' in '{name.strip()}' is not understood")
    for place, word in enumerate(words):
        term, is_open = _term(word), bool(kept) and kept[-1] != ""
        is_plain = bool(re.fullmatch(_PLAIN_WORDS, word, re.I) or _substance(word) or _lookup(_PERIODS, word))
        is_initial = len(word) == 1 and (is_stated_elsewhere or (word.isupper() and not name.isupper()))
        if word in ("10", "100") and "x" not in words and not any(map(_term, words[place + 1 : place + 2])):
            continue  # a station's number, or a depth
        if (_begins_a_unit(word) and not is_initial) or (is_open and (term or word == "/")):
            kept.append(word)
        elif term and term.kind == "time" and len(word) > 1 and word.lower() not in ("min", "an") and place:
            before = words[place - 1]
            if not (re.fullmatch(f"{_PLAIN_WORDS}|/", before, re.I) or _substance(before) or is_stated_elsewhere):
                raise UnclearUnit(f"'{before} {word}' in '{name.strip()}' is not understood")
            kept += ["/", word] if before == "/" or not is_stated_elsewhere else []
        elif is_open and not is_plain:
            last = _term(kept[-1])
            is_whole = last and last.kind != "mass"
            if kept[-1].lower() in ("per", "/") or not (is_whole or is_stated_elsewhere or _factor(kept[-1])):
                raise UnclearUnit(f"'{word}' in '{name.strip()}' is not understood")
            kept.append("")
    return _unit_of([word for word in kept if word], name.strip())


def _begins_a_unit(word: str) -> bool:
    term = _term(word)
    is_measure = term and term.kind in ("mass", "area", "volume") and word.lower() not in ("l", "ac", "ml")
    is_measure = is_measure and term and (term.kind != "mass" or term.power == 1)  # and not, say, the T2 of T2M
    return bool(is_measure or _factor(word) or word.lower() == "per" or word in _TWO_MEANINGS)


def _unit_of(words: list[str], text: str) -> Unit:
    terms: list[Term] = []
    factor, substance, divides = 1.0, "", False
    has_mass = any((term := _term(word)) and term.kind == "mass" for word in words)
    for place, word in enumerate(words):
        follows_slash = place > 0 and words[place - 1].lower() in ("/", "per")
        if word in _TWO_MEANINGS:
            raise UnclearUnit(f"'{word}' in '{text}' can be {_TWO_MEANINGS[word]}")
        if word.lower() in ("/", "per"):
            if place == len(words) - 1:
                raise UnclearUnit(f"'{text}' is cut short")
            divides = True
        elif follows_slash and (size := _factor(word) or _number(word)):
            if place == len(words) - 1:
                raise UnclearUnit(f"'/{word}' in '{text}' can be read in two ways")
            factor /= size
        elif size := _factor(word) or (1.0 if word == "1" else None):
            factor *= size
        elif term := _term(word) or (None if has_mass and not follows_slash else _other_term(word)):
            # In kg_yr and kg/ha yr, the later units divide.
            is_later = bool(terms) and term.kind in ("time", "area", "volume")
            terms.append(term._replace(power=-abs(term.power)) if divides or is_later else term)
        elif has_mass and not follows_slash and _substance(word):
            substance = _substance(word)  # the last, as in NO3-N and "NO3 as N"
        elif follows_slash or not re.fullmatch(_FILLERS, word, re.IGNORECASE):
            raise UnclearUnit(f"'{word}' in '{text}' is not understood")
    return Unit(tuple(terms), factor, substance)


def _tokens(text: str) -> list[str]:
    text = re.sub(r"[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda raised: "^" + raised[0], text)
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace("\N{GREEK SMALL LETTER MU}", "u")
    text = re.sub(r"(?:\*\*|\^)\s*[({]?([-+]?\d+)[)}]?", r"^\1", text)
    text = re.sub(r"(?<![\d.,])10(-\d+|[3-9](?=\s*[^\W\d]))", r"10^\1", text)  # an exponent that was not raised
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?<!deg)|(?<=[A-Z][a-z])(?=[A-Z][a-z])", " ", text)
    for phrase, spelling in _PHRASES.items():
        text = re.sub(rf"(?<![^\W\d_])(?:{phrase})(?![^\W\d_])", f" {spelling} ", text, flags=re.IGNORECASE)
    return [part for word in _TOKEN.findall(text) for part in _unglued(word)]


def _unglued(word: str) -> list[str]:
    """The parts of a word such as kgNyr or tN."""
    parts = re.fullmatch(
        r"(kg|kt|lbs?|[mu]g|[kmuMG]?mol|(?-i:[tg](?=[NPC])))([npc])?(ha|l)?((?:yr?|a|d|day|mo|month)(?:\^?-1)?)?",
        word,
        re.IGNORECASE,
    )
    return [part for part in parts.groups() if part] if parts else [word]


def _word_and_power(word: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\D+?)\^?([-+]?\d)", word)
    return (match[1], int(match[2])) if match else (word, 1)


@cache
def _term(word: str) -> Term | None:
    word, power = _word_and_power(word)
    for kind, spellings in _SPELLINGS.items():
        if name := _lookup(spellings, word):
            return Term({2: "area", 3: "volume"}.get(abs(power), kind) if kind == "length" else kind, name, power)
    return None


def _other_term(word: str) -> Term | None:
    """Any other unit that Pint has, such as a watt or a knot."""
    word, power = _word_and_power(word)
    word = {"C": "degC", "F": "degF", "%": "percent"}.get(word, word)
    if (re.fullmatch(_FILLERS, word) and word != "in") or not word.isalpha() or word not in _registry():
        return None
    return Term("other", word, power)


def _number(word: str) -> float | None:
    if word.startswith("10^"):
        return 10.0 ** min(int(word[3:]), 300)
    if re.fullmatch(r"\d{1,3}([,. ]000)+", word):
        return float(re.sub(r"\D", "", word))
    return float(word) if word[0].isdecimal() and not re.match(r"0\d", word) else None


def _factor(word: str) -> float | None:
    """A power of ten, in digits or in words. Any other number is no factor."""
    size = _number(word) or _lookup(_FACTORS, word)
    is_power = size and size != 1 and math.isfinite(size) and abs(math.log10(size) - round(math.log10(size))) < 1e-9
    return size if is_power else None


def _substance(word: str) -> str:
    element = next((name for name, (_, pattern) in _ELEMENTS.items() if re.fullmatch(pattern, word, re.I)), "")
    return element or (word.upper() if re.fullmatch(_COMPOUNDS, word, re.IGNORECASE) else "")


def _lookup(table: dict[str, Any], word: str) -> Any:
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, word, re.IGNORECASE)), None)


def size_of(word: str, kind: str) -> float:
    """In the unit of its kind in `_SIZES`, or 0 if the word is no unit of that kind."""
    return _SIZES[kind].get(_name_of(word, kind), 0.0)


@cache
def _name_of(word: str, kind: str) -> str:
    return _lookup(_SPELLINGS.get(kind, {}) | _ONLY_IN_ATTRIBUTES.get(kind, {}), word) or ""


def concentration(units: str) -> tuple[float | None, float | None]:
    """The base of the logarithm, if it is one, and the factor to mg m-3, if a unit is stated."""
    text = unicodedata.normalize("NFKC", units).lower().strip()
    base = None
    if log := re.match(r"(log_?10|log_?e|log_?2|lg|ln|log)\b\s*(?:of\b)?\s*[(\[]?\s*(re\b)?\s*(1\s)?", text):
        base, text = _BASES.get(log[1].replace("_", ""), 10.0), text[log.end() :]
    multiple, text = _leading_number(text)
    for pattern, spelling in _CONCENTRATION_WORDS:
        text = re.sub(pattern, spelling, text)
    if text in ("", "1", "none", "unknown", "unitless", "dl", "-"):
        return base, None
    is_of_carbon = re.search(r"g[ _]*(Cm|[Cc][ _.*]+m)", units)  # whose C would be read as centi
    if not is_of_carbon and (parts := re.fullmatch(r"([kmun]?g)(?:/(m?l|[dc]?m3)|(m?l-1|[dc]?m-3))", text)):
        volume, _ = _word_and_power(parts[2] or parts[3])
        litres = size_of(volume, "volume") or 1e3 * size_of(volume, "length") ** 3
        return base, multiple * float(f"{1e3 * size_of(parts[1], 'mass') / litres:.12g}")
    raise GridError(
        f"its unit '{units}' is not a mass concentration such as mg m-3. Pick the chlorophyll with --variable "
        "or, if the label is wrong, state the unit with --units."
    )


def conversion(stated: str, wanted: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function from one mass concentration or temperature to another. It is None if there is nothing to do."""
    zeros = [_zero_in_kelvin(unit) for unit in (stated, wanted)]
    if zeros[0] is not None and zeros[1] is not None:
        if zeros[0] == zeros[1]:
            return None
        return partial(np.add, zeros[0]) if zeros[0] else _from_kelvin
    try:
        base, factor = concentration(stated)
        wanted_base, wanted_factor = concentration(wanted)
    except GridError:
        return None
    if wanted_base or wanted_factor is None:
        return None
    ratio = 1.0 if factor is None else float(f"{factor / wanted_factor:g}")
    return partial(_convert, base, ratio) if base or ratio != 1 else None


def any_conversion(stated: str, wanted: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """As `conversion`, and also between any other two units of one quantity, such as day-1 and month-1."""
    if known := conversion(stated, wanted):
        return known
    try:
        convert = converter_to(parse_unit(stated), wanted)
    except UnclearUnit:
        return None
    zero, one = convert(np.array([0.0, 1.0])).tolist() if convert else (0, 1)
    return None if zero == 0 and math.isclose(one, 1) else partial(_linear, zero, one - zero)


def converter_to(stated: Unit, wanted: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """To a unit that a model declares. It is None unless both are understood, and are of one quantity."""
    try:
        other = parse_unit(wanted)
    except UnclearUnit:
        return None
    convert = converter(stated, other) if stated.terms and other.terms else None
    substances = {stated.substance, other.substance} - {""}
    # A mole of nitrate holds a mole of nitrogen, but a gram of it holds no gram.
    may_be_alike = is_in_moles(stated) and not substances <= set(_ELEMENTS)
    if convert and len(substances) > 1 and not may_be_alike:
        raise GridError(
            f"An amount of {stated.substance}, in {stated}, cannot be converted to {wanted}, which is of "
            f"{other.substance}. Convert the values yourself, and state their unit as {wanted}."
        )
    return convert


def _linear(offset: float, factor: float, values: np.ndarray) -> np.ndarray:
    return offset + factor * values


def _from_kelvin(values: np.ndarray) -> np.ndarray:
    return values - 273.15 * (values >= LEAST_KELVIN)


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
    return multiple * metres if (metres := size_of(text, "length")) else None


def months_in(unit: str) -> int:
    """The calendar months in a unit of a time axis, or 0. CF leaves the length of a month and of a year open."""
    return {"month": 1, "year": 12}.get(_name_of(unit, "time"), 0)


def seconds_in(unit: str) -> float:
    """The length of a unit of a time axis, or 0 if it has no fixed one."""
    return 0.0 if months_in(unit) else size_of(unit, "time")


def metres_a_second_in(unit: str) -> float | None:
    if re.fullmatch(r"knots?|kn|kts?", unit.strip().lower()):
        return 1852 / 3600
    length, seconds = _per_time(unit)
    return metres / seconds if seconds and (metres := metres_in(length)) else None


def _per_time(unit: str) -> tuple[str, float]:
    """The two parts of a rate, such as cm/s or cm s-1: the first as text, and the second in seconds."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-").replace("_", " ").strip()
    text = re.sub(r"^(c?m)s(?=\W*1)", r"\1 s", text)
    match = re.fullmatch(r"(.+?)\s*(?:/|\bper\b)\s*([a-z]+)|(.+?)[\s.*·]+([a-z]+)\s*(?:\^|\*\*)?[({]?-1[)}]?", text)
    return ((match[1] or match[3]), size_of(match[2] or match[4], "time")) if match else (text, 0.0)


def _leading_number(text: str) -> tuple[float, str]:
    """The multiple that a unit begins with, as in 1e-6 kg m-3 or 10^-6 kg m-3, and the rest of it."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if power := re.match(r"(?:1\s*[x*]\s*)?10\s*(?:\^|\*\*|(?=-))\(?([-+]?\d+)\)?[\s*.]*(?=[^\W\d])", text):
        return 10.0 ** int(power[1]), text[power.end() :]
    if number := re.match(r"(\d+\.?\d*(?:e[-+]?\d+)?)(?![\d.]|e[-+]?\d)[\s*]*(?=[^\W\d])", text):
        return float(number[1]), text[number.end() :]
    return 1.0, text
