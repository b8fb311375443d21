"""Unsteady Stokes/Darcy flow on Firedrake, by the filtered θ-schemes of arXiv:2204.13881."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import core, timestepping
from ._support.errors import InstabilityError, Interrupted, SolveError
from .timestepping import Adaptive, PaperController, ThetaScheme, VariableOrder

if TYPE_CHECKING:
    from . import transport
    from ._public import *  # noqa: F403

__version__ = "0.4.0"
__all__ = [
    "Adaptive",
    "Discharge",
    "Domain",
    "Flux",
    "Grid",
    "Head",
    "InstabilityError",
    "Interrupted",
    "Leakage",
    "PaperController",
    "Pressure",
    "Problem",
    "Result",
    "Series",
    "Slip",
    "SolveError",
    "Stepper",
    "ThetaScheme",
    "Traction",
    "VariableOrder",
    "Velocity",
    "WaterTable",
    "Well",
    "animate",
    "check_mesh",
    "core",
    "load_domain",
    "plot",
    "read_gauge",
    "refine",
    "solve",
    "solve_steady",
    "timestepping",
    "transport",
]


def __getattr__(name: str) -> Any:
    """Load Firedrake at the first name that needs it, so that `timestepping` can do without it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "transport":
        return import_module(".transport", __name__)
    return globals().setdefault(name, getattr(import_module("._public", __name__), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
