"""The data from which a report tries other plans. `static/trial.js` reads them."""

from typing import Any

import numpy as np

from planktide.models.targets import LEAST_YEARS
from planktide.outputs.decision.advice import Advice
from planktide.result.decision import ZoneDecision
from planktide.result.sources import IS_BACKGROUND
from planktide.result.tables.allocation import ALLOCATION
from planktide.result.tables.columns import table_in


def trial_data(advice: Advice) -> dict[str, Any] | None:
    """None for a result that has no such variables."""
    table = {key: own.values.tolist() for key, own in table_in(advice.result.whole, ALLOCATION).items()}
    if "trial_level" not in table:
        return None
    decision, rows = advice.decision, advice.result.seas[0]["sources"]
    zones = zip(
        decision["zones"], table["trial_weight"], table["trial_level"], table["trial_response_error"], strict=True
    )
    sources = zip(rows, *(table[f"trial_{key}"] for key in ("most", "is_free", "cost", "cut")), strict=True)
    keys = (
        "name",
        "source_position",
        "group",
        "removes",
        "efficiency",
        "is_divisible",
        "locked",
        "full_cost",
        "chosen",
    )
    return {
        "control": advice.result.model["source"]["controls"][0],
        "reliability": decision["reliability"],
        "cost": decision["cost"],
        "currency": advice.result.run.get("currency", ""),
        "loadUnit": advice.load_unit,
        "error": table["trial_error"],
        "zones": [
            {"name": zone["zone"], "weights": weights, "curve": curve, "years": _years(zone, error)}
            | {key: zone[key] for key in ("today", "level", "target")}  # type: ignore[literal-required]
            for zone, weights, curve, error in zones
        ],
        "sources": [
            {
                "name": row["name"],
                "load": row["load"],
                "most": most,
                "isFree": bool(is_free),
                "costs": costs,
                "cut": cut,
            }
            | {"isListed": not row.get(IS_BACKGROUND)}
            for row, most, is_free, costs, cut in sources
        ],
        "measures": [
            dict(zip(keys, own, strict=True))
            for own in zip(*(table.get(f"measure_{key}", ()) for key in keys), strict=True)
        ],
    }


def _years(zone: ZoneDecision, response_error: float) -> dict[str, float] | None:
    """What `Compliance` needs."""
    logs = np.log([year["observed"] for year in zone["years"] if year["observed"]])
    if len(logs) < LEAST_YEARS or not zone["observed"]:
        return None
    spread = {"count": len(logs), "mean": logs.mean(), "variance": logs.var(ddof=1)}
    return spread | {"observed": zone["observed"], "responseError": response_error}
