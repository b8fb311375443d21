"""The error in space: what its estimate costs, and what refining by it saves."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np

import stokes_darcy as sd
from stokes_darcy._mesh.domain import refined
from stokes_darcy.experiments import examples

from .speed import timed
from .symbolic import CASES


def cost_of_the_estimate(quick):
    """A run without an exact solution has paid for it already, so it is made again."""
    rows = []
    for example, case in CASES.items():
        for n in (4, 12 if quick else 120):  # the first loads the kernels
            make = getattr(examples, example)
            whole, result = timed(lambda: sd.solve(make(n), case.t_end, progress=False))  # noqa: B023
            assert result.space_error.relative <= 1  # which compiles its kernels for this size
            result.problem._model.kept.pop("conductivity", None)
            vars(result._busiest).pop("space_error", None)
            seconds, _ = timed(partial(getattr, result, "space_error"))
        rows.append(
            dict(example=example, run_seconds=whole, seconds=seconds, share=seconds / whole)
        )
    return rows


def ripple(domain=None):
    """One ripple of notebook 13, in Stokes flow."""
    if domain is None:
        boxes = sd.Domain.boxes(((0, 0.2), (0, 0.05)), ((0, 0.2), (-0.05, 0)), n=(24, 6))
        bed = partial(np.interp, xp=[0.05, 0.125, 0.15], fp=[0, 0.015, 0])
        domain = boxes.moved(lambda x: (x[0], x[1] + bed(x[0]) * (1 - abs(x[1]) / 0.05)))
    ends = {"fluid_left": sd.Discharge(-1e-6), "fluid_right": sd.Pressure(0)}
    sand = dict(viscosity=1e-6, gravity=9.81, conductivity=1e-3, viscous_form="stress")
    return sd.Problem(domain, boundaries=ends | {"fluid_top": sd.Slip()}, **sand)


def refinement(quick):
    """The errors are of the infiltration, against a mesh refined to a tenth of the tolerance."""
    warnings.filterwarnings("ignore", "the mesh is too coarse")
    rtol, problem = 0.2 if quick else 0.02, ripple()

    def row(method, problem):
        flow = sd.solve_steady(problem).exchange["infiltration"].item()
        return dict(method=method, unknowns=problem.space.dim(), infiltration=flow)

    reference = row("refine, to a tenth", sd.refine(problem, rtol / 10))
    rows = [row("as drawn", problem), row("refine", sd.refine(problem, rtol))]
    for halvings in range(1, 2 if quick else 5):
        everywhere = fd.Function(fd.FunctionSpace(problem.domain.mesh, "DG", 0)).assign(1)
        problem = ripple(refined(problem.domain, everywhere))
        rows.append(row(f"all cells halved {halvings} times", problem))
    right = reference["infiltration"]
    return [row | dict(error=abs(row["infiltration"] / right - 1)) for row in (*rows, reference)]
