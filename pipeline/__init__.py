"""Optimal control of plankton and population models, from satellite chlorophyll to maps.

The names in ``__all__`` and the ``planktide`` command are the public interface; submodules are not.
Bad input raises a ``ValueError`` that names the cause and the fix.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from planktide.version import __version__ as __version__

if TYPE_CHECKING:
    from planktide.api.allocate import allocate
    from planktide.api.analyze import analyze
    from planktide.api.calibrate import calibrate
    from planktide.api.fit import fit
    from planktide.api.open_raster import open_raster
    from planktide.api.open_result import open_result
    from planktide.api.plot import plot
    from planktide.api.run import run
    from planktide.api.simulate import simulate
    from planktide.api.solve import solve
    from planktide.models.builtin.predator_prey import predator_prey
    from planktide.models.declaration.model import Model
    from planktide.models.declaration.parts import Control, Parameter, Source, State
    from planktide.models.registry import built_in
    from planktide.scenario.transport import Transport

__all__ = [
    "Control",
    "Model",
    "Parameter",
    "Source",
    "State",
    "Transport",
    "allocate",
    "analyze",
    "built_in",
    "calibrate",
    "fit",
    "open_raster",
    "open_result",
    "plot",
    "predator_prey",
    "run",
    "simulate",
    "solve",
]

# Each is imported on first use, so that `planktide --help` loads no scientific library.
_HOMES = {
    "Control": "models.declaration.parts",
    "Model": "models.declaration.model",
    "Parameter": "models.declaration.parts",
    "Source": "models.declaration.parts",
    "State": "models.declaration.parts",
    "Transport": "scenario.transport",
    "allocate": "api.allocate",
    "analyze": "api.analyze",
    "built_in": "models.registry",
    "calibrate": "api.calibrate",
    "fit": "api.fit",
    "open_raster": "api.open_raster",
    "open_result": "api.open_result",
    "plot": "api.plot",
    "predator_prey": "models.builtin.predator_prey",
    "run": "api.run",
    "simulate": "api.simulate",
    "solve": "api.solve",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'planktide' has no attribute {name!r}")
    return getattr(import_module(f"planktide.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
