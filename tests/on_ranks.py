"""Cases for test_mpi.py. Each returns numbers that must not depend on the number of ranks.

usage: mpiexec -n N python on_ranks.py FOLDER CASE...
"""

import gc
import json
import sys
from functools import cache, partial
from pathlib import Path

import equations
import firedrake as fd
import numpy as np
import pytest
import restartable
from helpers import (
    bank,
    channel,
    from_the_manual,
    logged_column,
    modelled_river,
    turbulent_river,
    turbulent_speed,
    unconfined_bank,
)

import stokes_darcy as sd
from stokes_darcy import transport
from stokes_darcy.core import time_steps
from stokes_darcy.core.options import BY_REGION, DIRECT
from stokes_darcy.experiments import examples

COMM = fd.COMM_WORLD
boxes = cache(examples.unit_boxes)
smooth = cache(partial(examples.section_5_2, 6))


def summary(result, values):
    return [
        *values,
        *result.history["t"],
        *result.history["accepted"].astype(float),
        *result.volumes.iloc[-1],
    ]


def theta(folder, solver, coupling):
    problem, scheme = smooth(), sd.ThetaScheme(coupling=coupling)
    for side in (problem.domain.fluid_mesh, problem.domain.porous_mesh):
        assert side.cell_set.size == 72 // COMM.size
    result = sd.solve(
        problem, 0.5, scheme=scheme, steps=sd.Adaptive(1e-4), solver_parameters=solver
    )
    return summary(result, result.errors().values())


def paper(folder):
    result = sd.solve(smooth(), 0.3, steps=sd.PaperController(1e-4), progress=True)
    return summary(result, result.errors().values())


def core(folder):
    """The paper's example and a user's own equations, with the core's loop and with `integrate`."""
    numbers = []
    for parameters, coupling in [(DIRECT, "coupled"), (BY_REGION, "partitioned")]:
        system, exact = equations.paper(6, solver_parameters=parameters)
        scheme, steps = sd.ThetaScheme(coupling=coupling), sd.PaperController(1e-4)
        levels = list(time_steps(system, system.state(exact), 1.0, scheme, steps))
        numbers += [len(levels), *equations.relative_errors(system, levels[-1].values, exact, 1.0)]
    for build in (equations.pulsating_channel, equations.terzaghi):
        system, exact = build()
        run = sd.timestepping.integrate(system, system.state(exact), 1.0)
        numbers += [*run.times, *equations.relative_errors(system, run.values[-1], exact, 1.0)]
    with pytest.raises(ValueError, match="start must be"):  # on all ranks, though one has it right
        time_steps(system, run.values[-1][COMM.rank == 0 :], 1.0, scheme, 0.1)
    system = equations.pulsating_channel(enclosed=True)[0]
    with pytest.raises(sd.SolveError, match="singular"):
        next(time_steps(system, system.state([0, 0]), 1.0, scheme, 0.1))
    return numbers


def pond(folder, solver):
    """A small pond on a long bed: some rank has no fluid at all."""
    domain = sd.Domain.boxes(fluid=((0, 0.5), (1, 1.5)), porous=((0, 8), (0, 1)), n=4)
    assert COMM.allreduce(int(domain.fluid_mesh.cell_set.size == 0)) > 0 or COMM.size == 1
    copy = sd.Domain(domain.mesh, 1, 2)
    assert str(copy).splitlines()[-1] == str(domain).splitlines()[-1]
    result = sd.solve(examples.slip_channel(domain), 1.0, steps=0.25, solver_parameters=solver)
    return summary(result, [1 + error for error in result.errors().values()])


def in_3d(folder):
    boundaries = {
        "fluid_top": sd.Velocity((0, 0, -1)),
        "porous_bottom": sd.Head(0),
        "porous_left": sd.Head(0),
    }
    result = sd.solve(sd.Problem(boxes(3, dim=3), boundaries=boundaries), 0.1, steps=0.05)
    return summary(result, [fd.norm(result.velocity), fd.norm(result.head)])


def resumed(folder):
    """Each count of ranks resumes the file of the count before it."""
    problem = restartable.problem(boxes(4))
    stepper = sd.Stepper(problem, **restartable.OPTIONS)
    for _ in range(8):
        next(stepper)
    stepper.save(folder / f"{COMM.size}.h5")
    saved = folder / f"{max(1, COMM.size - 1)}.h5"
    result = sd.solve(
        problem, resume=saved, output=folder / "output", output_times=[1], **restartable.OPTIONS
    )
    return summary(result, result.probes["well", "head"])


def own(folder):
    """The user's own scheme, controller, terms and inputs."""
    domain, grid = boxes(4), fd.UnitSquareMesh(5, 5, quadrilateral=True)
    field = fd.Function(fd.FunctionSpace(grid, "CG", 1))
    field.interpolate(3 * fd.sin(9 * fd.SpatialCoordinate(grid)[0]))
    level, n = fd.Constant(1.0), fd.FacetNormal(domain.fluid_mesh)
    problem = sd.Problem(
        domain,
        conductivity=fd.exp(field),
        source={"porous": field},
        boundaries={"fluid_top": sd.Velocity(-0.1 * n), "porous_bottom": sd.Head(level + field)},
        terms=lambda trial, test: (trial[2] + trial[2].dx(0)) * test[2] * domain.dx("porous"),
    )
    options = dict(scheme=from_the_manual("DLN")(), steps=from_the_manual("PI")(1e-2))
    for result in sd.Stepper(problem, 0.3, checkpoint=folder / f"own-{COMM.size}.h5", **options):
        level.assign(1 + (result.time > 0.1))
    result = sd.solve(problem, 0.5, resume=folder / f"own-{max(1, COMM.size - 1)}.h5", **options)
    return summary(result, result.budget.iloc[-1])


def tide(folder):
    """Water at a high level."""
    bank = sd.Domain.boxes(fluid=((-40, 0), (0, 30)), porous=((0, 300), (0, 30)), n=0.1)
    surface = sd.Traction(pressure=lambda x, t: 9.81 * (312.4 + 0.05 * fd.sin(1e-4 * t)))
    water = dict(viscosity=1e-6, gravity=9.81, conductivity=1e-4, storativity=1e-4)
    river = sd.Problem(bank, initial_head=312.4, boundaries={"fluid_top": surface}, **water)
    return summary(sd.solve(river, 3e4, output_times=[1e3, 2e4]), [])


def reduced(folder, solver):
    """Records, a well and probes, across a resume on another count of ranks."""
    options = dict(solver_parameters=solver, probes={"well": (4.5e5 + 40, 307)})
    saved = (folder / f"{solver}-{count}.h5" for count in (COMM.size, max(1, COMM.size - 1)))
    sd.solve(modelled_river(), 3000.0, method="reduced", checkpoint=next(saved), **options)
    result = sd.solve(modelled_river(), 7200.0, method="reduced", resume=next(saved), **options)
    return [*result.volumes.iloc[-1], result.probes["well", "head"].iloc[-1] - 312.4]


def corner(folder):
    """A Head that reaches Γ beside Slip, and two Discharges that meet."""
    boundaries = dict.fromkeys(["fluid_left", "fluid_top"], sd.Discharge(-1))
    boundaries |= {"fluid_right": sd.Slip(), "porous_right": sd.Head(0)}
    result = sd.solve_steady(sd.Problem(boxes(4), boundaries=boundaries))
    return [*result.fluxes.iloc[0], fd.norm(result.head)]


def modelled(folder, solver):
    result = sd.solve(modelled_river(), 3600.0, steps=600.0, solver_parameters=solver)
    flows = [*result.fluxes.iloc[-1], *result.exchange.iloc[-1]]
    return summary(result, [result.reynolds, *(1e5 * flow for flow in flows)])


def eddy(folder, solver):
    result = sd.solve_steady(turbulent_river(12), solver_parameters=solver)
    speed = result.at([(4.5e5 + 5, 311)])["velocity_x"].item()
    assert speed == pytest.approx(turbulent_speed(1.0), rel=1e-3)
    return [speed, 1e-5 * result.reynolds]


def openings(folder):
    """One open boundary with a corner, whose two openings every rank has a part of."""
    ends = {"fluid": sd.Pressure(lambda x: 1 - x[0]), "fluid_left": sd.Velocity()}
    result = sd.solve(
        sd.Problem(boxes(6), viscosity=0.02, inertia=True, boundaries=ends), 1, steps=0.2
    )
    return [fd.norm(result.velocity), *result.fluxes.iloc[-1]]


def copied(folder):
    """A domain that is drawn, moved, saved and loaded, with no rank keeping all of it."""
    domain, path = boxes(4).moved(lambda x: 2 * x), folder / f"copied-{COMM.size}.h5"
    assert (domain.plot() is not None) == (COMM.rank == 0)
    sd.solve(sd.Problem(domain, source=1), 0.1, steps=0.1, checkpoint=path)
    assert str(loaded := sd.load_domain(path)) == str(domain)
    return [fd.assemble(1 * loaded.interface)]


def inertia(folder):
    jet = channel(boxes(4), viscosity=0.02, inertia=True)
    results = sd.solve_steady(jet), sd.solve(jet, 0.5, steps=0.1)
    return [value for result in results for value in (fd.norm(result.velocity), result.reynolds)]


def cavity(folder):
    result = sd.solve_steady(sd.Problem(boxes(4), boundaries={"fluid_top": sd.Velocity((1, 0))}))
    return [fd.norm(result.velocity), fd.norm(result.pressure), fd.norm(result.head)]


def refined(folder):
    """The estimate, the conservative velocity and one refinement, beside a well and a raster."""
    result = sd.solve(problem := modelled_river(), 3600.0, steps=1800.0)
    with pytest.warns(match="refine stopped"):
        fine = sd.refine(problem, 1e-4, max_unknowns=problem.space.dim() + 400)
    w, error = result.conservative_velocity, result.space_error
    sizes = 1e5 * fd.norm(w), 1e5 * fd.norm(fd.div(w)), fine.space.dim()
    check = sd.check_mesh(problem)
    sizes += tuple(1e5 * table["exchange"].item() for table in check)
    return [*sizes, error.relative, *error.place, *(1e5 * sd.solve_steady(fine).exchange.iloc[0])]


def carried(folder):
    """A tracer on a changing flow, resumed from what the last count of ranks has saved."""
    tracer = transport.Tracer(
        capacity={"porous": 0.3}, diffusivity=1e-3, initial=1, boundaries={"fluid_left": 2}
    )
    options = dict(steps=900.0, probes={"bed": (4.5e5 + 3, 309.9)})

    def run(t_end, **more):
        flow = sd.Stepper(modelled_river(), 3600.0, steps=900.0)
        return transport.solve(flow, tracer, t_end, **options | more)

    run(1800.0, checkpoint=folder / f"carried-{COMM.size}.h5")
    out = run(3600.0, resume=folder / f"carried-{max(COMM.size - 1, 1)}.h5")
    tables = out.budget, out.probes, out.limited, out.breakthrough[["pump"]]
    return [fd.norm(out.value), *(value for table in tables for value in table.iloc[-1])]


def periodic(folder):
    """With a slope, a well, a refinement, a checkpoint, a tracer and particles."""
    boxes = ((0, 2), (0, 1)), ((0, 2), (-0.5, 0))
    domain = sd.Domain.boxes(*boxes, n=(6, 3), periodic="x")
    domain = domain.moved(lambda x: x + np.array([0, 0.1 * np.sin(np.pi * x[0])]))
    given = dict(conductivity=0.01, slope=1, boundaries={"porous_bottom": sd.Head(0)})
    problem = sd.Problem(domain, wells={"pump": sd.Well((1.1, -0.2), -1e-3)}, **given)
    with pytest.warns(match="refine stopped"):
        fine = sd.refine(problem, 1e-4, max_unknowns=problem.space.dim() + 200)
    flow, tracer = sd.solve_steady(fine), transport.Tracer(diffusivity=0.01, initial={"fluid": 1})
    options = dict(steps=1.0, checkpoint=folder / f"periodic-{COMM.size}.h5", resume=True)
    transport.solve(flow, tracer, 2.0, output=folder / f"periodic-{COMM.size}", **options)
    out = transport.solve(flow, tracer, 4.0, solver_parameters="fieldsplit", **options)
    assert "periodic along x" in repr(sd.load_domain(options["checkpoint"]))
    table = transport.residence_times(flow, particles=40)
    transport.plot_paths(flow, particles=3)
    return [fd.norm(out.value), *out.budget.iloc[-1], *table["time"], *table["left_x"]]


def dropped(folder):
    """Twenty set-ups of the solver. It prints what PETSc has yet to free, before and after."""
    steps = [0.001] * 2 + [0.005] * 2
    gc.collect()  # what the cases before it dropped, which each rank finds in its own time
    fd.PETSc.garbage_cleanup(COMM)
    fd.PETSc.garbage_view(COMM)
    result = sd.solve(smooth(), 0.12, steps=steps * 10, solver_parameters="fieldsplit")
    fd.PETSc.garbage_view(COMM)
    return [result.time]


def errors(folder):
    """Each is raised on every rank."""
    domain, failing = boxes(4), lambda x, t: fd.sqrt(0.6 - t)
    (folder / "taken.h5").touch()
    for error, call in [
        (FileNotFoundError, lambda: sd.Domain.from_gmsh(folder / "absent.msh", 1, 2)),
        (ValueError, lambda: sd.Problem(domain, conductivity=lambda x: x[0] - 0.5)),
        (ValueError, lambda: sd.solve(channel(domain, initial_head=lambda x, t: 1 / x[0]), 1.0)),
        (sd.SolveError, lambda: sd.solve(channel(domain, source=failing), 1.0, steps=0.25)),
        (FileExistsError, lambda: sd.solve(channel(domain), 1.0, checkpoint=folder / "taken.h5")),
    ]:
        with pytest.raises(error):
            call()
    return []


def flooded(folder):
    """A rise of 0.3 m carries 0.03 of a uniform tracer into the bank. The run is resumed."""
    problem = bank(sd.Series([0, 1e4, 1e5], [0, 0.3, 0.3], kind="previous"))
    salt = transport.Tracer(capacity={"porous": 0.3}, initial=1, boundaries={"fluid": 1})
    options = dict(checkpoint=folder / f"flooded-{COMM.size}.h5", resume=True)
    for t_end in (1.05e4, 1e5):
        flow = sd.Stepper(problem, 1e5, start=sd.solve_steady(problem))
        carried = transport.solve(flow, salt, t_end, **options).amounts["exchange"].iloc[-1]
    assert carried == pytest.approx(0.03, rel=1e-3)
    return [round(carried, 4)]


def logged(folder):
    """The reduced model carries a logger's record, and is resumed."""
    flow, heat, _ = logged_column()
    options = dict(checkpoint=folder / f"logged-{COMM.size}.h5", resume=True, method="reduced")
    for t_end in (9000.0, 43200.0):
        out = transport.solve(flow, heat, t_end, **options)
    value = out.at([(0.02, -0.1)])["value"].item()
    return [value, fd.assemble(out.value * flow.problem.domain.dx("porous"))]


def unconfined(folder):
    """A water table across a resume, and particles back from a well and from points."""
    rain = sd.Series([0, 1e5, 1e6], [0, 1e-7, 1e-7])
    problem = unconfined_bank(recharge=rain, n=8, wells={"w": sd.Well((4.5e5 + 33, 305), -1.2e-5)})
    for t_end in (2e5, 1e6):
        result = sd.solve(problem, t_end, checkpoint=folder / f"table-{COMM.size}.h5", resume=True)
    flow, numbers = sd.solve_steady(problem, 1e6), [*result.budget.iloc[-1, :-1]]
    for start in ("w", [(4.5e5 + 71, 303)]):
        numbers += [
            *transport.residence_times(flow, start=start, backward=True, particles=9)["time"]
        ]
    return numbers


def reacting(folder):
    """Monod kinetics, steady and in time. The run resumes the last count of ranks' file."""
    flow, _, _ = logged_column()
    species = {
        "a": transport.Tracer(initial=1, boundaries={"fluid_top": 1}),
        "b": transport.Tracer(),
    }

    def rates(c):
        used = 1e-5 * c["a"] / (0.01 + c["a"])
        return {"a": {"porous": -used}, "b": {"porous": used}}

    options = dict(reactions=rates, steps=2e4)
    saved = (folder / f"reacting-{count}.h5" for count in (COMM.size, max(1, COMM.size - 1)))
    transport.solve(flow, species, 6e4, checkpoint=next(saved), **options)
    runs = [transport.solve(flow, species, 1.2e5, resume=next(saved), **options)]
    runs.append(transport.solve_steady(flow, species, reactions=rates))
    return [fd.norm(one.value) for run in runs for one in run.values()]


CASES = {
    case.__name__: case
    for case in (
        paper,
        in_3d,
        resumed,
        core,
        own,
        tide,
        inertia,
        openings,
        copied,
        cavity,
        corner,
        refined,
        carried,
        flooded,
        logged,
        unconfined,
        reacting,
        periodic,
        dropped,
        errors,
    )
}
for solver in ("direct", "fieldsplit"):
    CASES |= {
        f"{case.__name__}-{solver}": partial(case, solver=solver)
        for case in (pond, modelled, reduced, eddy)
    }
    for coupling in ("coupled", "partitioned"):
        CASES[f"{coupling}-{solver}"] = partial(theta, solver=solver, coupling=coupling)

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in sys.argv[2:]:
        values = CASES[name](folder)
        COMM.barrier()
        if COMM.rank == 0:
            (folder / f"{name}-{COMM.size}.json").write_text(json.dumps(values))
        COMM.barrier()
