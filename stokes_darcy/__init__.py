"""Unsteady Stokes/Darcy flow on Firedrake, by the filtered θ-schemes of arXiv:2204.13881."""

from . import timestepping
from ._mesh.domain import Domain
from ._model.conditions import Flux, Head, Traction, Velocity
from ._model.problem import Problem
from ._output.checkpoint import load_domain
from ._output.plots import plot
from ._output.result import Result
from ._run import Stepper, solve, solve_steady
from ._support import citation
from ._support.errors import InstabilityError, Interrupted, SolveError
from .timestepping import Adaptive, PaperController, ThetaScheme, VariableOrder

__version__ = "0.1.0"
__all__ = [
    "Adaptive",
    "Domain",
    "Flux",
    "Head",
    "InstabilityError",
    "Interrupted",
    "PaperController",
    "Problem",
    "Result",
    "SolveError",
    "Stepper",
    "ThetaScheme",
    "Traction",
    "VariableOrder",
    "Velocity",
    "load_domain",
    "plot",
    "solve",
    "solve_steady",
    "timestepping",
]

citation.register()
