"""Features in memory as the GeoJSON that a file of them would hold."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError

_TYPES = (
    *("FeatureCollection", "Feature", "GeometryCollection"),
    *("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon"),
)


def has_features(data: object) -> bool:
    """Whether it is GeoJSON as a mapping, has a ``__geo_interface__``, or is a table with a column of geometries."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return bool(_geometry_columns(pd.DataFrame(data)))
    mapping = getattr(data, "__geo_interface__", data)
    return isinstance(mapping, Mapping) and mapping.get("type") in _TYPES


def geojson_of(data: Any) -> bytes:
    """In the object's own coordinates, with its ``crs`` if it has one."""
    import pyproj  # slow to import

    if not has_features(data):
        raise GridError(
            f"it is a {type(data).__name__} with no geometries. Give GeoJSON as a mapping, a GeoDataFrame, or a "
            "DataFrame with a column of shapely geometries."
        )
    is_table = isinstance(data, pd.DataFrame | pd.Series)
    content = _collection(data) if is_table else dict(getattr(data, "__geo_interface__", data))
    crs = getattr(data, "crs", None)
    if crs is not None and not isinstance(crs, pd.Series):  # which is a column of that name
        content["crs"] = {"type": "name", "properties": {"name": pyproj.CRS(crs).to_string()}}
    return json.dumps({"type": content["type"], "name": "features", **content}, default=_as_json).encode()


def _geometry_columns(frame: pd.DataFrame) -> list[Any]:
    filled = {name: column.dropna() for name, column in frame.items() if column.dtype.kind == "O"}
    return [name for name, column in filled.items() if len(column) and hasattr(column.iloc[0], "__geo_interface__")]


def _collection(table: pd.DataFrame | pd.Series) -> dict[str, object]:
    """Of several columns of geometries, a GeoDataFrame's active one is taken, and otherwise the first."""
    frame = pd.DataFrame(table)
    shapes = _geometry_columns(frame)
    active = getattr(table, "active_geometry_name", None) or shapes[0]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns), allow_duplicates=True)
    frame = frame.astype(object).where(frame.notna(), None)
    names = [name for name in frame.columns if name not in shapes]
    features = [
        {"type": "Feature", "properties": {str(name): row[name] for name in names}, "geometry": row[active]}
        for row in frame.to_dict("records")
    ]
    return {"type": "FeatureCollection", "features": features}


def _as_json(value: Any) -> object:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, pd.Timestamp):
        return str(value.tz_localize(None))
    return getattr(value, "__geo_interface__", None) or str(value)
