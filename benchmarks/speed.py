"""The cost of a step, against the peers."""

import gc
import itertools
import time
from statistics import median

import firedrake as fd

import stokes_darcy as sd
from stokes_darcy import core
from stokes_darcy.core.options import CHOLESKY
from stokes_darcy.core.system import FormSystem
from stokes_darcy.experiments import examples
from stokes_darcy.experiments.adaptive_tables import SCHEMES

from . import peers

EXAMPLES = ("section_5_2", "travelling_pulse")


def timed(function, *arguments):
    gc.collect()
    began = time.perf_counter()
    value = function(*arguments)
    return time.perf_counter() - began, value


def variable_step(quick):
    """Ours is the mean of 100 steps, factorisations included; a peer's, its median step.

    It takes the pulse, since a solution that is separable in time would flatter our first guess.
    """
    n, rows = 16 if quick else 120, []
    pairs = [(3, peers.plain_firedrake, 24), (4, peers.freefem, 4)]
    for example, (table, peer, replayed) in itertools.product(EXAMPLES[1:], pairs):
        problem = getattr(examples, example)(n)
        stepper = sd.Stepper(
            problem, 1.0, scheme=SCHEMES[table], steps=sd.PaperController(1e-6), start="exact"
        )
        next(stepper), next(stepper)
        began = time.perf_counter()
        for m, result in enumerate(itertools.islice(stepper, 100), start=3):
            if m == replayed:
                early = result
        solves = result.history["solves"].sum()
        ours = (time.perf_counter() - began) / solves

        # The peer replays our first steps, and must end with the same errors.
        steps = early.history["step"][early.history["accepted"]].tolist()
        same = sd.solve(
            problem, sum(steps), scheme=SCHEMES[table], steps=steps, start="exact"
        ).errors()
        seconds, errors = peer(example, n, steps)
        for name, error in errors.items():
            assert abs(error / same[name] - 1) < 1e-3, (peer.__name__, name, error, same[name])
        rows.append(
            dict(
                example=example,
                coupling=SCHEMES[table].coupling,
                peer=peer.__name__,
                back_solves_per_step=result.history["iterations"].sum() / solves,
                seconds=ours,
                peer_seconds=median(seconds),
                speed_up=median(seconds) / ours,
            )
        )
    return rows


def core_step(quick):
    """Time the median step of Algorithm 1 on equal steps, in the core and in plain Firedrake.

    Both keep one factorisation and take the same loads. They must end with the same errors.
    """
    n, count, rows = 16 if quick else 120, 20, []
    for example in EXAMPLES:
        model, t = peers.Model(example, n), fd.Constant(0)
        u, p, phi = fd.TrialFunctions(model.space)
        system = FormSystem(
            model.mass(u, phi),
            model.stiffness(u, p, phi),
            load=model.load(t),
            bcs=model.boundary_conditions(t),
            time=t,
            multiplier=1,
            solver_parameters=CHOLESKY | {"ksp_type": "preonly"},
        )
        loop = core.time_steps(
            system,
            lambda at, model=model, system=system: system.state(model.exact(fd.Constant(at))),
            1.0,
            core.ThetaScheme(0.3, data="paper"),
            1 / count,
        )
        ours, levels = zip(*(timed(next, loop) for _ in range(count)), strict=True)
        state = fd.Function(model.space)
        for part, value in zip(
            state.subfunctions, system.functions(levels[-1].values), strict=True
        ):
            part.assign(value)
        theirs, errors = peers.plain_firedrake(example, n, [1 / count] * count)
        for name, error in model.errors(state, 1.0).items():
            assert abs(error / errors[name] - 1) < 1e-3, (name, error, errors[name])
        row = dict(example=example, seconds=median(ours), peer_seconds=median(theirs))
        rows.append(row | dict(speed_up=median(theirs) / median(ours)))
    return rows


def constant_step(quick):
    fd.PETSc.Log.begin()
    event, rows = fd.PETSc.Log.Event("MatSolve"), []
    for example in EXAMPLES:
        stepper = sd.Stepper(getattr(examples, example)(16 if quick else 120), 1.0, steps=1 / 40)
        steps, solves = [], []
        for _ in range(40):
            before, began = event.getPerfInfo(), time.perf_counter()
            result = next(stepper)
            steps.append(time.perf_counter() - began)
            iterations = result.history["iterations"].iloc[-1]
            after = event.getPerfInfo()
            # The back-solves on Γ alone take no time to speak of.
            solves.append((after["time"] - before["time"]) / max(iterations, 1))
        rows.append(
            dict(
                example=example,
                seconds=median(steps),
                back_solve_seconds=median(solves),
                ratio=median(steps) / median(solves),
            )
        )
    return rows
