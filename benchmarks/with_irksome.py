"""The same problems with Irksome, with each factorisation kept until the step changes."""

import time
from types import SimpleNamespace

import firedrake as fd
import irksome  # before any form is built
import numpy as np
from irksome import dirk_stepper

from .peers import LDLT, LU, Model
from .phases import Past
from .symbolic import Outcome

# Its DIRK stepper makes its constants in a space that a mixed space on two meshes cannot have.
dirk_stepper.MeshConstant = lambda *_, **__: SimpleNamespace(Constant=fd.Constant)

KEPT = {"snes_type": "ksponly", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
KEPT |= {"mat_mumps_icntl_14": 400}  # per cent of room, since a longer step pivots differently
METHODS = {
    "Radau IIA, 2 stages": irksome.RadauIIA(2),
    "Radau IIA, 3 stages": irksome.RadauIIA(3),
    "DIRK of order 3, weak stage order 3": irksome.WSODIRK(4, 3, 3),
    "DIRK of order 4, weak stage order 4": irksome.WSODIRK(7, 4, 4),
    "BDF5": irksome.BDF(5),
}


class Stages:
    """A DIRK method with a solver for each stage, since their diagonal entries differ."""

    def __init__(self, form, method, t, k, state, bcs):
        self.stepper = irksome.TimeStepper(
            form, method, t, k, state, bcs=bcs, stage_type="dirk", solver_parameters=LDLT | KEPT
        )
        first, self.stage = self.stepper.solver, 0
        self.solvers = [first] + [
            fd.NonlinearVariationalSolver(self.stepper.problem, solver_parameters=LDLT | KEPT)
            for _ in range(method.num_stages - 1)
        ]
        self.stepper.solver, self.advance = self, self.stepper.advance

    def solve(self):
        solver = self.solvers[self.stage % len(self.solvers)]
        solver.solve()
        self.stage, self.snes = self.stage + 1, solver.snes


def _values(function):
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def run(example, n, counts, name, most_steps=None):
    """Take `counts` steps to a unit of time in the case's phases, or stop after `most_steps`."""
    model, method = Model(example, n), METHODS[name]
    case, state, t = model.case, model.level(0), fd.Constant(0)
    plan, bcs, now = case.plan(counts), model.boundary_conditions(t), 0.0
    k, (u, p, phi) = fd.Constant(plan[0][1]), fd.split(state)
    form = model.mass(irksome.Dt(u), irksome.Dt(phi)) + model.stiffness(u, p, phi) - model.load(t)
    if name.startswith("DIRK"):
        stepper = Stages(form, method, t, k, state, bcs)
    elif name.startswith("Radau"):
        stepper = irksome.TimeStepper(
            form, method, t, k, state, bcs=bcs, solver_parameters=LU | KEPT
        )
    else:
        # Its stages share one matrix, so the start costs one more factorisation.
        options = dict(stage_type="dirk", solver_parameters=LDLT | KEPT)
        start = dict(tableau=irksome.Alexander(), stepper_kwargs=options)
        stepper = irksome.TimeStepper(
            form,
            method,
            t,
            k,
            state,
            bcs=bcs,
            solver_parameters=LDLT | KEPT,
            startup_parameters=start,
        )
        stepper.startup()
        now = 4 * float(k)

    history = stepper.us[:-1] if name == "BDF5" and len(plan) > 1 else []  # the oldest first
    past = Past(float(k) * np.arange(len(history)), map(_values, history))
    fields, seconds = [], []
    for end, step in plan:
        if step != float(k) and len(seconds) != most_steps:
            k.assign(step)
            for solver in getattr(stepper, "solvers", None) or [stepper.solver]:
                with solver.inserted_options():
                    solver.snes.setFromOptions()  # which asks for one more Jacobian
            for back, level in enumerate(reversed(history)):
                with level.dat.vec_wo as vector:
                    vector.array_w[:] = past.at(now - back * step)
        while now < end - step / 2 and len(seconds) != most_steps:
            began = time.perf_counter()
            t.assign(now)
            stepper.advance()
            if np.isclose(now := now + step, case.times).any():
                fields.append([part.dat.data_ro.copy() for part in state.subfunctions[::2]])
            if history and end < case.t_end:
                past.add(now, _values(state))
            seconds.append(time.perf_counter() - began)
    return Outcome(fields, seconds, lambda: model.errors(state, case.t_end, relative=True))
