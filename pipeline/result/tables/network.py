"""What a run or a calibration records of its linked segments."""

from typing import NotRequired, TypedDict

SEGMENT = "segment"  # the dimension
SEA = "sea"

Rings = list[list[list[float]]]  # of longitudes and latitudes. Islands run the other way round


class SegmentRow(TypedDict):
    """Flows are means, in m3/s. Errors are root mean squares of monthly salinity, in years that no fit saw."""

    segment: str
    flows_to: str
    volume: float  # m3
    freshwater: float
    outflow: float
    exchange: float
    is_given: bool  # and not found from salinity
    salinity: float | None
    error: float | None
    climatology_error: float | None


class NetworkDescription(TypedDict):
    segments: list[SegmentRow]
    sea_salinity: float
    tested_years: list[int]  # the first that is fitted, the first that is predicted and the last; or none
    outlines: NotRequired[dict[str, Rings]]


def exchange_rows(network: NetworkDescription) -> list[dict[str, object]]:
    """Those of exchange.csv."""
    return [
        {
            "segment": row["segment"],
            "flows_to": row["flows_to"],
            "exchange (m3/s)": row["exchange"],
            "outflow (m3/s)": row["outflow"],
            "origin": "given" if row["is_given"] else "salinity",
            "salinity": row["salinity"],
            "salinity_error": row["error"],
            "climatology_error": row["climatology_error"],
        }
        for row in network["segments"]
    ]
