"""The public names that need Firedrake."""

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

citation.register()
