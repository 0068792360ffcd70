"""The tables of a plan for targets and of a calibration with loads: as CSV files, and for people."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from planktide.outputs.decision.sentences import Advice, share
from planktide.outputs.notation import change, number
from planktide.outputs.tables import TextTable, write_csv
from planktide.result import files
from planktide.result.calibration import ResponseDescription, ZoneResponse
from planktide.result.decision import ZoneDecision, years_held
from planktide.result.reader import Result
from planktide.result.sources import CONTRIBUTION, IS_EXACT, SHARE_TREATED, SourceRow, of_load, percentile_key
from planktide.result.variables import VALUE_PER_TONNE, mean_name

_RESPONSE_COLUMNS = (
    *("zone", "river_share", "error_monthly", "error_yearly", "concentration_effect", "concentration_low"),
    *("concentration_high", "evidence", "river_share_error", "p_value"),
)
_MOST_CONTRIBUTIONS = 50_000  # rows; beyond this, those that are next to nothing are left out
_NEXT_TO_NOTHING = 1e-6  # of a zone's level


def write_response(path: Path, response: ResponseDescription) -> None:
    write_csv(path, _RESPONSE_COLUMNS, ([dict(zone)[key] for key in _RESPONSE_COLUMNS] for zone in response["zones"]))


def write_sources_and_contributions(folder: Path, result: Result) -> None:
    """Each has the sources in the order of the user's table."""
    assert result.decision is not None
    if not (rows := result.seas[0]["sources"]):
        return
    controls = result.model["source"]["controls"]
    keys = ["name", "load", *map(mean_name, controls), "tonnes_removed", "cost", "rank", VALUE_PER_TONNE]
    keys += [of_load(key, state) for key in ("load", "tonnes_removed") for state in result.fed]
    keys += [*(percentile_key(name, level) for name in controls for level in (10, 90)), SHARE_TREATED, "plan_cost"]
    keys += ["lon", "lat", "sea_lon", "sea_lat", "moved_km", "placement_warning"] if result.grid else []
    keys = [key for key in keys if key in rows[0]]
    changing = [name for name in controls if any(len(set(row[name])) > 1 for row in rows)]
    header = [*keys, *(f"{name}_{step}" for name in changing for step in range(result.scenario["steps"]))]
    lines = ([*(row[key] for key in keys), *(value for name in changing for value in row[name])] for row in rows)
    write_csv(folder / files.SOURCE_TABLE, header, lines)

    header = ["name", "zone", result.decision["level"], "share", "method"]
    write_csv(folder / files.CONTRIBUTIONS, header, _contributions(rows, result.decision["zones"]))


def _contributions(rows: Sequence[SourceRow], zones: Sequence[ZoneDecision]) -> Iterator[list[object]]:
    least = _NEXT_TO_NOTHING if len(rows) * len(zones) > _MOST_CONTRIBUTIONS else 0
    for row in rows:
        for zone, fall in zip(zones, row[CONTRIBUTION] or [], strict=False):
            if not abs(fall) < least * abs(zone["today"]):
                part = fall / zone["today"] if zone["today"] else None
                yield [row["name"], zone["zone"], fall, part, "exact" if row[IS_EXACT] else "first-order"]


def _table(columns: dict[str, list[str]]) -> TextTable:
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def cuts_table(advice: Advice) -> TextTable:
    """The sources at which the plan acts."""
    rows, columns = advice.cuts, {"Source": [row["name"] for row in advice.cuts]}
    columns["Load in t a year"] = [number(row["load"], 3) for row in rows]
    if advice.decision["is_yearly"]:
        columns["Cut"] = [share(row["tonnes_removed"] / row["load"]) for row in rows]
    columns[f"Tonnes cut{advice.period}"] = [number(row["tonnes_removed"], 3) for row in rows]
    columns[f"Cost{advice.period}"] = [number(row["cost"], 3) for row in rows]
    controls = advice.result.model["source"]["controls"] if rows else []
    for name in controls if controls[1:] else ():
        columns[f"Mean {name}"] = [number(row[mean_name(name)], 2) for row in rows]
    if rows and SHARE_TREATED in rows[0]:
        for name in controls:
            ends = ([number(row[percentile_key(name, level)], 2) for level in (10, 90)] for row in rows)
            columns[f"Range of {name}"] = [" to ".join(pair) for pair in ends]
        columns["In the best plan"] = [share(row[SHARE_TREATED]) for row in rows]
    return _table(columns)


def zones_table(advice: Advice) -> TextTable:
    zones = advice.zones_by_interest
    columns = {"Zone": [zone["zone"] for zone in zones], "Today": [number(zone["today"]) for zone in zones]}
    if advice.acts:
        columns["With the plan"] = [
            f"{number(zone['level'])} ({change(zone['today'], zone['level'])})" for zone in zones
        ]
    if "planned_cost" in advice.decision:
        columns["With yours"] = [number(zone["planned"]) for zone in zones]
    if advice.targeted:
        outcomes = {None: "none", True: "{}, met", False: "{}, MISSED"}
        columns["Target"] = [outcomes[zone["met"]].format(number(zone["target"])) for zone in zones]
    columns["Lowest reachable"] = [number(zone["lowest_reachable"]) for zone in zones]
    if any(zone["shadow_price"] for zone in zones):
        prices = (zone["shadow_price"] and zone["shadow_price"] * zone["today"] / 100 for zone in zones)
        columns["Cost of 1% more"] = [number(price, 3) for price in prices]
    if any(years_held(zone) is not None for zone in zones):
        held = ((years_held(zone), len(zone["years"])) for zone in zones)
        columns["Years held"] = ["n/a" if count is None else f"{count} of {years}" for count, years in held]
    if "ranges" in advice.decision:
        columns["Range"] = [f"{number(z['ranges']['low'], 3)} to {number(z['ranges']['high'], 3)}" for z in zones]
        chances = (zone["ranges"]["chance_met"] for zone in zones)
        columns["Chance met"] = ["n/a" if chance is None else share(chance) for chance in chances]
    columns["Evidence"] = [zone["evidence"].split(",")[0] for zone in zones]
    return _table(columns)


def response_table(zones: Sequence[ZoneResponse]) -> TextTable:
    def written(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.2f}"

    def effect(zone: ZoneResponse) -> str:
        ends = f" ({written(zone['concentration_low'])} to {written(zone['concentration_high'])})"
        return written(zone["concentration_effect"]) + ends * (zone["concentration_effect"] is not None)

    return _table(
        {
            "Zone": [zone["zone"] for zone in zones],
            "River share": [
                f"{written(zone['river_share'])} +/- {written(zone['river_share_error'])}" for zone in zones
            ],
            "Error by month": [written(zone["error_monthly"]) for zone in zones],
            "Error by year": [written(zone["error_yearly"]) for zone in zones],
            "Effect of concentration (90%)": list(map(effect, zones)),
            "Evidence": [zone["evidence"].split(",")[0] for zone in zones],
        }
    )
