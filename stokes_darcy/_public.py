"""The public names that need Firedrake."""

from ._accuracy.check import check_mesh
from ._accuracy.refine import refine
from ._checkpoint.file import load_domain
from ._inputs.gauge import read_gauge
from ._inputs.grid import Grid
from ._inputs.series import Series
from ._mesh.domain import Domain
from ._output.animation import animate
from ._output.plots import plot
from ._output.result import Result
from ._physics.conditions import (
    Discharge,
    Flux,
    Head,
    Leakage,
    Pressure,
    Slip,
    Traction,
    Velocity,
    WaterTable,
)
from ._physics.problem import Problem
from ._physics.wells import Well
from ._run import Stepper, solve, solve_steady
from ._support import citation

citation.register()
