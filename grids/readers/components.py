"""Find a component of the current among a file's variables: which one it is, where it points, and what it includes."""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from planktide.grids.errors import GridError, NotTheProduct

EAST, NORTH = "eastward", "northward"

TIDE, WAVES = "tidal part", "waves' Stokes drift"
DEPTH_MEAN, EKMAN, GEOSTROPHIC = "depth-mean (barotropic) part", "wind-driven (Ekman) part", "geostrophic part"
FLOOR, BAROCLINIC, ANOMALY = "flow at the sea floor", "baroclinic part", "anomaly"
LESSER = "part that is due to eddies or to one other cause"
UNUSABLE = (TIDE, WAVES, BAROCLINIC, FLOOR, ANOMALY, LESSER)
PARTS = (None, GEOSTROPHIC, DEPTH_MEAN, EKMAN, *UNUSABLE)  # from the whole current to the poorest stand-in for it

Attributes = Mapping[str, object]


def _word(pattern: str) -> str:
    return rf"(?<![a-z])({pattern})(?![a-z])"


_COMPASS = {EAST: r"east", NORTH: r"north"}
_ZONAL = {EAST: r"zonal", NORTH: r"meridi(onal|an)"}
_AXES = {EAST: _word("x|i|xi|ksi") + r"|u[-_ ]momentum", NORTH: _word("y|j|eta") + r"|v[-_ ]momentum"}
_OF_THE_GRID = r"grid[-_ ](relative|oriented|aligned|east|north)|(along|relative to)( the)?( model)?('s)? grid"
_LETTERS = {EAST: ("u", "x"), NORTH: ("v", "y")}
# U stands for u or v, X for x or y, and WAY for eastward or northward.
_CUSTOMARY_NAMES = (
    r"(water|ocean|sea|surf(ace)?|cur(r|rent)?|vel(ocity)?|ss)?_?U_?"
    r"(o|s|os|oce|g|gos|gosa|m|total|tide|tidal|sd|stokes|ekman|bar|baro\w*|vel(ocity)?|cur(r|rent)?|sur(f|face)?"
    r"|comp(onent)?)?(_WAY)?|vXo|vsdX|[sv]o(zo|me)crtX"
)
_NEMO_NAMES = r"[sv]o(zo|me)crt[xy]|[uv]oce"  # along the grid, though NEMO's long names say zonal and meridional
_MOTION = r"veloc|current|speed|momentum|drift"
_WIND = r"wind|(?<![a-z])[uv]_?10m?(?![a-z\d])|(?<![a-z])[uv](as|wnd|grd)(?![a-z])"
_OF_THE_SEA = r"current|water|flow|circulation|forc(ed|ing)|driven|drift|roms|hycom|nemo|fvcom|wind ?farm"
_ONLY_THE_TIDE = r"(barotropic|harmonic) tid|tidal (currents?|velocit|constituent|atlas|prediction)|tpxo|fes20\d\d"
_MORE_THAN_ONE = r"\+|\b(total|residual|plus)\b|\band tid|tid\w+( \w+)? and\b"
_STATISTIC = (
    _word("err|error|flags?|count|(?<!long.)term")
    + r"|uncertainty|deviation|variance|accuracy|number.of|^\S*(qc|quality)|quality.(level|index|indicator)"
)
_NO_CURRENT = _word("std|unc|ice|tau|flux") + r"|stress|transport|acceleration|vertical.velocity"
_SPREAD = r"deviation|variance|range|maximum|minimum"  # among a variable's cell methods
_REVERSED = r"westward|southward|positive (to the )?(west|south)"
_PARTS = {
    FLOOR: r"bottom|sea[-_ ]?(floor|bed)",
    ANOMALY: r"anomal|gosa|assuming.sea.level.for.geoid",
    BAROCLINIC: r"baroclinic",
    TIDE: _word("[uv]?tid(es?|al)"),
    WAVES: r"stokes|" + _word("waves?|[uv]sd[xy]?"),
    DEPTH_MEAN: _word("[uv]_?bar|baro|2d")
    + r"|barotropic|(depth|vertical(ly)?)[-_: ]+(mean|averag|integrat)|depth\w*: mean",
    EKMAN: r"ekman|wind[-_ ]driven",
    GEOSTROPHIC: r"(?<!a)geostroph|" + _word("[uv]g(os)?"),
    LESSER: r"due_to|bolus|eddy[-_ ]induced",
}
# What a description says is added to the current or taken from it, as in "velocity without tides".
_ASIDE = (
    _word(r"with(out)?|incl(\.|uding|udes)?|excl(\.|uding|udes)?|minus|assuming.no") + r".*"
    r"|" + _word("no|non|de|sub") + r"[-_ ]?(tid|wave|stokes)\w*|\w+[-_ ](removed|filtered|free|included|excluded)"
)


class NoSuchComponent(NotTheProduct):
    """A file lacks this component, which another file may hold."""


class WrongMotion(GridError):
    """A file holds velocities that cannot serve as currents."""


class Frame(Enum):
    """What a component says of its direction."""

    COMPASS = auto()  # east or north
    ZONAL = auto()  # zonal or meridional, which models also say of their own grid's lines
    UNSTATED = auto()
    GRID = auto()  # along the grid's x or y


class Component(NamedTuple):
    name: str
    frame: Frame
    part: str | None  # which of `PARTS` it is, if not the whole current
    is_disputed: bool = False  # one of its names says the grid, and another the compass


def find_component(variables: Mapping[str, Attributes], direction: str) -> Component:
    """The best of the `variables`, which map each name to its attributes: a whole current, and by the compass."""
    variables = {name: _with_its_title(name, attributes) for name, attributes in variables.items()}
    currents = _currents(variables, direction)
    if not currents:
        winds = [name for name, attributes in variables.items() if _is_wind_component(_described(name, attributes))]
        if winds and not _currents(variables, NORTH if direction == EAST else EAST):
            raise WrongMotion(
                f"it holds winds ({', '.join(winds)}), not currents. Give the sea's surface velocity, as Copernicus "
                "Marine, OSCAR and HYCOM do."
            )
        raise NoSuchComponent(f"it has no {direction} current, but {', '.join(variables)}.")

    def merit(component: Component) -> tuple[int, bool, bool, bool]:
        text = _described(component.name, variables[component.name])
        is_masked = bool(re.search(r"mask|^[uv]m ", text))  # as OSCAR's second pair is
        return -PARTS.index(component.part), "total" in text, not is_masked, component.frame is Frame.COMPASS

    best = max((_component(name, variables[name], direction) for name in currents), key=merit)
    if reversed_ := re.search(_REVERSED, _described(best.name, variables[best.name])):
        raise WrongMotion(f"{best.name} is described as {reversed_[0]}. Give the {direction} current.")
    return best


def _with_its_title(name: str, attributes: Attributes) -> Attributes:
    """A variable that does not say what moves is what its file's title says, if that is the wind or the tide alone."""
    title = re.sub(_ASIDE, "", str(attributes.get("title", "")).lower())
    if attributes.get("standard_name") or re.search(_MORE_THAN_ONE, title):
        return attributes
    is_wind = _is_wind(title) and not re.search(_OF_THE_SEA, f"{title} {_described(name, attributes)}")
    word = "wind" if is_wind else "tidal" if re.search(_ONLY_THE_TIDE, title) else ""
    return {**attributes, "long_name": f"{word} {attributes.get('long_name', '')}".strip()}


def _component(name: str, attributes: Attributes, direction: str) -> Component:
    frames = _frames(name, attributes, direction)
    unstated = Frame.ZONAL if re.search(_ZONAL[direction], _described(name, attributes)) else Frame.UNSTATED
    return Component(name, next(iter(frames), unstated), _part(name, attributes), len(set(frames)) > 1)


def _texts(name: str, attributes: Attributes) -> list[str]:
    """The standard name, the name and the long name, in the order in which they are believed."""
    return [str(text).lower() for text in (attributes.get("standard_name", ""), name, attributes.get("long_name", ""))]


def _described(name: str, attributes: Attributes) -> str:
    standard_name, name, long_name = _texts(name, attributes)
    return f"{name} {standard_name} {long_name}"


def _currents(variables: Mapping[str, Attributes], direction: str) -> list[str]:
    described = {name: _described(name, attributes) for name, attributes in variables.items()}
    return [
        name
        for name, text in described.items()
        if _points(name, text, direction)
        and not (_is_wind(text) or _is_no_current(text))
        and not re.search(_SPREAD, str(variables[name].get("cell_methods", "")))
    ]


def _points(name: str, text: str, direction: str) -> bool:
    for own, (letter, axis) in _LETTERS.items():
        customary = _CUSTOMARY_NAMES.replace("U", letter).replace("X", axis).replace("WAY", own)
        if re.fullmatch(f"{customary}|{own}|{_COMPASS[own]}|{_ZONAL[own]}", name, re.IGNORECASE):
            return own == direction
    lettered = _word(_LETTERS[direction][0]) + r"[-_ ](comp|vel|cur)"
    pointing = "|".join((_COMPASS[direction], _ZONAL[direction], _AXES[direction], lettered))
    return bool(re.search(pointing, text) and re.search(_MOTION, text))


def _is_wind(text: str) -> bool:
    """A total current may go on to say that it includes the wind's drift."""
    return bool(re.search(_WIND, text)) and not re.search(r"current|water|ekman|stokes", text)


def _is_wind_component(text: str) -> bool:
    pointing = "|".join([r"^[uv]|[uv]_?10", _word("[uvxy]"), *_COMPASS.values(), *_ZONAL.values()])
    return _is_wind(text) and bool(re.search(pointing, text)) and "stress" not in text


def _is_no_current(text: str) -> bool:
    return bool(re.search(_STATISTIC, text) or (re.search(_NO_CURRENT, text) and "total" not in text))


def _frames(name: str, attributes: Attributes, direction: str) -> list[Frame]:
    """What each of its descriptions says, in the order in which they are believed."""
    frames = [Frame.GRID] if str(attributes.get("GRIB_uvRelativeToGrid")) == "1" else []
    for text in _texts(name, attributes):
        if re.search(_OF_THE_GRID, text) or re.fullmatch(_NEMO_NAMES, text):
            frames.append(Frame.GRID)
        elif re.search(_COMPASS[direction], text):
            frames.append(Frame.COMPASS)
        elif re.search(_AXES[direction], text):
            frames.append(Frame.GRID)
    return frames


def _part(name: str, attributes: Attributes) -> str | None:
    standard_name, name, long_name = _texts(name, attributes)
    if re.search(r"\+|sum of|" + _word("plus"), long_name) or ("total" in long_name and " and " in long_name):
        long_name = ""  # it lists the parts of a sum
    texts = [re.sub(_ASIDE, "", text) for text in (standard_name, name, long_name)]
    text = " ".join([*texts, str(attributes.get("cell_methods", ""))])
    parts = [part for part, pattern in _PARTS.items() if re.search(pattern, text)]
    return None if {EKMAN, GEOSTROPHIC} <= set(parts) else next(iter(parts), None)
