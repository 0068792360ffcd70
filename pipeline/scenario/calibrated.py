"""What a calibration that was fitted with loads, or to counts, says of the runs that use it."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

# The attribute of calibration.nc that holds the settings below, as they were when the river share was fitted
FITTED_WITH = "fitted_with"
SETTINGS = (
    "sources",
    "loads",
    "currents",
    "diffusivity",
    "source_reach",
    "zones",
    "zone_field",
    "zone",
    "set",
    "dates",
)


def fitted_with(calibration: str) -> tuple[Path, dict[str, Any]]:
    """The calibration's file and its settings. It has none if it was fitted without loads, or cannot be read."""
    return _attribute(calibration, FITTED_WITH)


def fitted_model(calibration: str | None) -> str | dict[str, Any] | None:
    """The built-in name or the declaration of the model, if the calibration is a fit to counts."""
    about = _attribute(calibration, "fit_description")[1] if calibration else {}
    return about.get("declaration") or about.get("model")


def model_fitted_to_loads(calibration: str | None) -> str | dict[str, Any] | None:
    """The built-in name or the declaration of the model, if the calibration was fitted with loads and names one."""
    about = _attribute(calibration, "calibration_description")[1].get("response", {}) if calibration else {}
    return about.get("declaration") or about.get("model")


def _attribute(calibration: str, name: str) -> tuple[Path, dict[str, Any]]:
    import netCDF4  # slow to import

    file = Path(calibration) / "calibration.nc" if Path(calibration).is_dir() else Path(calibration)
    with suppress(OSError, ValueError, AttributeError), netCDF4.Dataset(file) as data:
        return file, json.loads(data.getncattr(name))
    return file, {}
