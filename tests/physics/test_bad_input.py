"""Bad input is refused at once, by name."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import channel

import stokes_darcy as sd

UNIT = ((0, 1), (0, 1))
REFUSED = (TypeError, ValueError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.ThetaScheme(0.6), "theta must lie between 0 and 0.5"),
        (lambda: sd.ThetaScheme(math.nan), "theta must be finite"),
        (lambda: sd.ThetaScheme(coupling="partitoned"), "coupling.*did you mean 'partitioned'"),
        (lambda: sd.ThetaScheme(data="exact"), "data must be one of"),
        (lambda: sd.ThetaScheme(filter="no"), "filter must be one of"),
        (lambda: sd.Adaptive(-1e-3), "rtol"),
        (lambda: sd.Adaptive(0), "both be zero"),
        (lambda: sd.Adaptive(atol=(1, 2, 3)), "atol"),
        (lambda: sd.Adaptive(min_step=1, max_step=0.1), "max_step.*below min_step"),
        (lambda: sd.PaperController(0), "tolerance"),
        (lambda: sd.Domain.boxes(((0, 1), (1.1, 2)), UNIT, 4), "do not touch"),
        (lambda: sd.Domain.boxes(((1, 2), (1, 2)), UNIT, 4), "do not touch"),
        (lambda: sd.Domain.boxes(((0, 1), (0.5, 2)), UNIT, 4), "overlap"),
        (lambda: sd.Domain.boxes(((0, 1), (2, 1)), UNIT, 4), "fluid must have low < high"),
        (lambda: sd.Domain.boxes((0, 1), UNIT, 4), "fluid must be 2 or 3"),
        (lambda: sd.Domain.boxes(((0, 1), (1, 2)), UNIT, 0), "n must be positive"),
        (lambda: sd.Domain.boxes(((0, 1), (1, 2)), UNIT, 10**12), "limit is 50,000,000"),
        (lambda: sd.Domain(fd.UnitCubeMesh(1, 1, 1, hexahedral=True), 1, 2), "triangles"),
    ],
)
def test_settings_and_domains(call, message):
    with pytest.raises(REFUSED, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(viscosity=-1), "viscosity must be positive"),
        (dict(gravity=math.inf), "gravity must be finite"),
        (dict(alpha=-1), "alpha"),
        (dict(viscocity=1), "viscocity"),
        (dict(elements="taylor_hood"), "elements.*did you mean"),
        (dict(viscous_form="laplace"), "viscous_form"),
        (dict(degree=1), "degree must be from 2 to 6"),
        (dict(degree=3, elements="mini"), "degree is that of"),
        (dict(storativity=-1), "storativity"),
        (dict(conductivity=0), "conductivity must be positive"),
        (dict(conductivity=math.nan), "conductivity must be finite"),
        (dict(conductivity=[[1, 2], [2, 1]]), "positive definite"),
        (dict(conductivity=[[1, 0.5], [0, 1]]), "symmetric"),
        (dict(conductivity=np.eye(3)), "conductivity must be a scalar or a 2×2 tensor"),
        (dict(conductivity=lambda x: x[0] - 0.5), "conductivity must be positive"),
        (dict(conductivity=lambda x, t: 1 + t), "cannot depend on time"),
        (dict(conductivity={"sand": 1}), "'sand'.*Known: 'porous'"),
        (dict(force=(1, 2, 3)), "force must be a vector of 2, not a vector of 3"),
        (dict(force=1), "force must be a vector of 2, not a scalar"),
        (dict(source="rain"), "source must be a number"),
        (dict(source=lambda x, t: None), "source returned None"),
        (dict(source=lambda x, t: math.sin(t)), "source failed.*Firedrake's sin"),
        (dict(source=lambda x, t: 1 if t > 1 else 0), "source failed.*conditional"),
        (dict(source=lambda x, t: x[2]), "source failed.*x has 2 entries"),
        (dict(initial_head=math.inf), "initial_head must be finite"),
        (dict(boundaries={"inlet": sd.Velocity()}), "unknown boundary 'inlet'.*'fluid_left'"),
        (dict(boundaries={"fluid_top": sd.Head(1)}), "fluid boundary: use Velocity or Traction"),
        (dict(boundaries={"porous_top": sd.Head(1)}), "no part of it is on the outer boundary"),
        (dict(boundaries={"fluid_top": (1, 0)}), r"must be Velocity\(...\)"),
        (dict(boundaries={"fluid_top": sd.Velocity(), 4: sd.Traction()}), "two conditions"),
        (
            dict(boundaries={"fluid_top": sd.Velocity(1)}),
            "Velocity on 'fluid_top' must be a vector",
        ),
        (dict(storativity=0), "nothing fixes the level of the pressure"),
        (dict(jumps=[math.nan]), "jumps"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_problems(boxes, options, message):
    with pytest.raises(REFUSED, match=message):
        sd.Problem(boxes, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(t_end=0), "t_end must be positive"),
        (dict(steps=0), "steps must be positive"),
        (dict(steps=[0.5, -0.1, 1]), r"steps\[1\] must be positive"),
        (dict(steps=[0.3, 0.3]), "steps end at t = 0.6, before t_end"),
        (dict(steps=lambda m, t: -1), r"steps\(0, 0\) must be positive"),
        (dict(steps="adaptive"), "steps must be Adaptive"),
        (dict(step=0.1), "did you mean 'steps'"),
        (dict(scheme="coupled"), "scheme must be a ThetaScheme"),
        (dict(solver_parameters="fieldspilt"), "solver_parameters.*did you mean 'fieldsplit'"),
        (dict(start="exact"), "from_exact"),
        (dict(output_times=[2]), "output_times.*past t_end"),
        (dict(probes={"well": (3, 3)}), "probe 'well'.*outside the mesh"),
        (dict(probes={"well": (0.5, 0.5, 0.5)}), "2 finite coordinates"),
        (dict(resume=True), "needs checkpoint"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_runs(boxes, options, message):
    with pytest.raises(REFUSED, match=message):
        sd.solve(channel(boxes), **dict(t_end=1.0) | options)


def test_singular_steady_and_partitioned_problems(boxes):
    with pytest.raises(ValueError, match="nothing fixes the level"):
        sd.solve_steady(sd.Problem(boxes))
    problem = sd.Problem(boxes, storativity=0, boundaries={"fluid_top": sd.Traction()})
    with pytest.raises(ValueError, match='use coupling="coupled"'):
        sd.solve(problem, 1.0, scheme=sd.ThetaScheme(coupling="partitioned"))


def test_data_that_stop_being_finite(boxes):
    with pytest.raises(ValueError, match="initial_head is not finite"):
        sd.solve(channel(boxes, initial_head=lambda x, t: 1 / x[0]), 1.0)
    with pytest.raises(
        sd.SolveError, match="At t = 0.5, with a step of 0.25: source is not finite"
    ) as caught:
        sd.solve(channel(boxes, source=lambda x, t: fd.sqrt(0.6 - t)), 1.0, steps=0.25)
    assert caught.value.result.time == 0.5


def test_a_solution_that_overflows(boxes):
    with pytest.raises(
        sd.SolveError, match="At t = 0, with a step of 0.5: the solution is not finite"
    ):
        sd.solve(channel(boxes, source=1e300), 1.0, steps=0.5)
