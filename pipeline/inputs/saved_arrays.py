"""Save the xarray objects that `planktide.run` is given as files beside the result.

A run then reads them like any other raster, its workers can see them, and its stored scenario can be run again.
"""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from planktide.errors import RunError
from planktide.result.files import INPUTS, checksum
from planktide.result.variables import INTERVAL, STEP
from planktide.scenario.loading import Settings

Labelled = xr.DataArray | xr.Dataset

_ALREADY_APPLIED = ("valid_range", "valid_min", "valid_max", "coordinates")  # the values in memory are what is meant


_ARRAY_KEYS = ("input", "calibration")
_ARRAY_TABLES = ("set", "forcing", "plan")


def without_arrays(settings: Settings) -> Settings:
    if isinstance(settings.get("sources"), pd.DataFrame | xr.Dataset):
        raise RunError("run takes sources as a file. Save the table, as with to_csv, or give it to planktide.solve.")
    plain = {key: value for key, value in settings.items() if not (key in _ARRAY_KEYS and isinstance(value, Labelled))}
    for key in _ARRAY_TABLES:
        if isinstance(settings.get(key), Mapping):
            plain[key] = {name: value for name, value in settings[key].items() if not isinstance(value, Labelled)}
    return plain


@contextmanager
def saved_as_files(settings: Settings, folder: Path) -> Iterator[Settings]:
    """The settings with a file in place of each array. New files are removed again if the run is refused."""
    created: list[Path] = []

    def saved(value: object) -> object:
        if not isinstance(value, Labelled):
            return value
        if isinstance(value, xr.DataArray) and not value.dims:
            return value.item()
        if isinstance(value, xr.DataArray) and value.dims == (INTERVAL,):  # a plan's schedule
            return value.values.tolist()
        if isinstance(value, xr.DataArray) and STEP in value.dims:
            raise RunError(
                f"run takes a forcing by its dates, not along '{STEP}'. Give an array along 'time' or 'month', or a "
                "CSV file, as forcing={NAME: ...}; or use planktide.solve."
            )
        path, is_new = _save(value, folder / INPUTS)
        if is_new:
            created.append(path)
        return path

    try:
        replaced = {key: saved(value) if key in _ARRAY_KEYS else value for key, value in settings.items()}
        for key in _ARRAY_TABLES:
            if isinstance(settings.get(key), Mapping):
                replaced[key] = {name: saved(value) for name, value in settings[key].items()}
        yield replaced
    except ValueError:
        for path in created:
            path.unlink(missing_ok=True)
        if created:
            with suppress(OSError):  # each goes only if it is empty
                (folder / INPUTS).rmdir()
                folder.rmdir()
        raise


def _save(value: Labelled, folder: Path) -> tuple[Path, bool]:
    """Write a file that is named by its content, and say whether it is new."""
    data = value.to_dataset(name=value.name or "values") if isinstance(value, xr.DataArray) else value
    data = data.copy()
    for variable in data.variables.values():
        mapping = {key: name for key, name in variable.encoding.items() if key == "grid_mapping"}
        variable.attrs = _storable(variable.attrs) | mapping
        variable.encoding = {}
    data.attrs = _storable(data.attrs)

    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{uuid.uuid4().hex}.nc"
    try:
        data.map(lambda array: array.astype("int8") if array.dtype == bool else array, keep_attrs=True).to_netcdf(draft)
        path = folder / f"array-{checksum(draft)[:16]}.nc"
        if path.exists():
            return path, False
        return draft.rename(path), True
    finally:
        draft.unlink(missing_ok=True)


def _storable(attributes: Mapping[str, object]) -> dict[str, object]:
    """The attributes that NetCDF can hold."""
    return {
        key: value
        for key, value in attributes.items()
        if key not in _ALREADY_APPLIED
        and np.asarray(value, object).ndim <= 1
        and np.asarray(value).dtype.kind in "iufU"
    }
