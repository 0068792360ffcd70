"""Optimal control of plankton and population models, from satellite chlorophyll to maps.

The names in ``__all__`` and the ``planktide`` command are the public interface; submodules are not.
Bad input raises a ``ValueError`` that names the cause and the fix.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planktide.analysis import analyze
    from planktide.grids.opening import open_raster
    from planktide.models.declaration import Control, Model, Parameter, State
    from planktide.models.predator_prey import predator_prey
    from planktide.runner import run
    from planktide.solving import solve

__version__ = "0.1.0"
__all__ = ["Control", "Model", "Parameter", "State", "analyze", "open_raster", "predator_prey", "run", "solve"]

# Imported on first use, so that `planktide --help` loads no scientific library.
_HOMES = {
    "Control": "models.declaration",
    "Model": "models.declaration",
    "Parameter": "models.declaration",
    "State": "models.declaration",
    "analyze": "analysis",
    "open_raster": "grids.opening",
    "predator_prey": "models.predator_prey",
    "run": "runner",
    "solve": "solving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'planktide' has no attribute {name!r}")
    return getattr(import_module(f"planktide.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
