"""Sparse large-scale tomography. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from tomo._errors import InputError, TomoWarning
    from tomo.geometry.grid import Grid
    from tomo.geometry.phantom import Phantom
    from tomo.geometry.rays import Rays
    from tomo.geometry.scans import FanBeam, ParallelBeam
    from tomo.inversion.center import find_center
    from tomo.inversion.fit import Fit, Step
    from tomo.inversion.solve import solve
    from tomo.operators.coverage import coverage, hit_count
    from tomo.operators.jacobian import jacobian
    from tomo.operators.operator import as_operator, dot_test
    from tomo.operators.projector import projector, travel_times
    from tomo.operators.xray import Absorption, xray_data
    from tomo.solvers.reason import Reason

# Imported on first use, so that `import tomo` and `tomo --help` do not wait for Numba.
_HOMES = {
    "Absorption": "operators.xray",
    "FanBeam": "geometry.scans",
    "Fit": "inversion.fit",
    "Grid": "geometry.grid",
    "InputError": "_errors",
    "ParallelBeam": "geometry.scans",
    "Phantom": "geometry.phantom",
    "Rays": "geometry.rays",
    "Reason": "solvers.reason",
    "Step": "inversion.fit",
    "TomoWarning": "_errors",
    "as_operator": "operators.operator",
    "coverage": "operators.coverage",
    "dot_test": "operators.operator",
    "find_center": "inversion.center",
    "hit_count": "operators.coverage",
    "jacobian": "operators.jacobian",
    "projector": "operators.projector",
    "solve": "inversion.solve",
    "travel_times": "operators.projector",
    "xray_data": "operators.xray",
}

__all__ = [
    "Absorption",
    "FanBeam",
    "Fit",
    "Grid",
    "InputError",
    "ParallelBeam",
    "Phantom",
    "Rays",
    "Reason",
    "Step",
    "TomoWarning",
    "as_operator",
    "coverage",
    "dot_test",
    "find_center",
    "hit_count",
    "jacobian",
    "projector",
    "solve",
    "travel_times",
    "xray_data",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomo' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"tomo.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
