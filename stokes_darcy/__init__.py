"""Unsteady Stokes/Darcy flow on Firedrake, by the filtered θ-schemes of arXiv:2204.13881."""

from . import timestepping
from ._data.gauge import read_gauge
from ._data.grid import Grid
from ._data.series import Series
from ._mesh.domain import Domain
from ._model.conditions import Discharge, Flux, Head, Leakage, Pressure, Slip, Traction, Velocity
from ._model.problem import Problem
from ._model.wells import Well
from ._output.animation import animate
from ._output.checkpoint import load_domain
from ._output.plots import plot
from ._output.result import Result
from ._run import Stepper, solve, solve_steady
from ._support import citation
from ._support.errors import InstabilityError, Interrupted, SolveError
from .timestepping import Adaptive, PaperController, ThetaScheme, VariableOrder

__version__ = "0.2.0"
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
    "Well",
    "animate",
    "load_domain",
    "plot",
    "read_gauge",
    "solve",
    "solve_steady",
    "timestepping",
]

citation.register()
