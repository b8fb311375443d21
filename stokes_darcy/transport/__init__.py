"""What the water carries, and how long it stays in the bed. docs/transport.md is the guide."""

from ._particles import residence_times
from ._plots import plot_paths, plot_residence_times
from ._result import Result, Results
from ._run import Stepper, solve
from ._steady import solve_steady
from ._tracer import Inflow, Tracer

__all__ = [
    "Inflow",
    "Result",
    "Results",
    "Stepper",
    "Tracer",
    "plot_paths",
    "plot_residence_times",
    "residence_times",
    "solve",
    "solve_steady",
]
