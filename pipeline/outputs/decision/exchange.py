"""The exchange between segments, and what salinity shows of it."""

from planktide.grids.text import listing
from planktide.outputs.notation import TextTable, number, optional
from planktide.result.tables.network import NetworkDescription

TWO_KINDS = "Chlorophyll can show that it follows loads, but not whose, since they rise and fall together."


def exchange_table(network: NetworkDescription) -> TextTable:
    return TextTable.of(
        {
            "Segment": row["segment"],
            "Flows to": row["flows_to"],
            "Outflow (m³/s)": number(row["outflow"], 3),
            "Exchange (m³/s)": number(row["exchange"], 3) + (", given" if row["is_given"] else ""),
            "Salinity": optional(row["salinity"], ".1f"),
            "Its RMSE": optional(row["error"], ".2f"),
            "Climatology's": optional(row["climatology_error"], ".2f"),
        }
        for row in network["segments"]
    )


def exchange_sentences(network: NetworkDescription | None) -> list[str]:
    """The evidence for whose load reaches each segment."""
    if not network or len(network["segments"]) < 2:
        return []
    rows = network["segments"]
    given = [row["segment"] for row in rows if row["is_given"]]
    origin = "is as you gave it" if len(given) == len(rows) else "is found from salinity"
    start = f"Whose load reaches each segment rests on their exchange of water, which {origin}"
    if 0 < len(given) < len(rows):
        start += f", but for {listing(given)}"
    if not network["tested_years"]:
        return [f"{start}, and has not been tested on later salinity. {TWO_KINDS}"]
    first, later, last = network["tested_years"]
    worse = [row["segment"] for row in rows if (row["error"] or 0) >= (row["climatology_error"] or 0)]
    fitted = "It" if len(given) == len(rows) else f"Fitted to {first} to {later - 1}, it"
    verdict = "better than the seasons alone in every segment"
    if worse:
        verdict = f"no better than the seasons alone in {listing(worse)}"
    return [f"{start}. {fitted} predicts the salinity of {later} to {last} {verdict}. {TWO_KINDS}"]
