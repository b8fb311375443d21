"""Domains that are one period of an endless one, and the slope that drives their flow."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from helpers import Pumping, halving_rates

import stokes_darcy as sd

FLUID, BED = ((0, 2), (0, 1)), ((0, 2), (-0.5, 0))


def sloping(domain=None, **options):
    """Under a wall, u = gJ (H - y)(y + sH / (H + s)) / 2ν with s = 0.1: a discharge of 7/66."""
    domain = domain or sd.Domain.boxes(FLUID, BED, n=(4, (3, 2)), periodic="x")
    return sd.Problem(domain, slope=1.0, **{"conductivity": 0.01} | options)


def discharges(result):
    w, domain = result.conservative_velocity, result.problem.domain
    length = np.prod(np.ptp(domain.bounds, axis=1)[:-1])
    in_fluid = fd.assemble(result.velocity[0] * domain.dx("fluid")) / length
    in_bed = fd.assemble(result.darcy_velocity[0] * domain.dx("porous")) / length
    return [in_fluid, in_bed, fd.assemble(w[0] * fd.dx) / length - in_fluid]


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_a_slope_drives_the_channel_and_the_underflow(solver):
    result = sd.solve_steady(sloping(), solver_parameters=solver)
    assert discharges(result) == pytest.approx([7 / 66, 0.005, 0.005], rel=1e-6)
    assert result.at([(1.9, -0.2)])["velocity_x"][0] == pytest.approx(0.01, rel=1e-6)
    assert list(result.fluxes) == ["fluid_top", "porous_bottom", "exchange"]
    assert result.space_error.relative < 0.01


def test_both_axes_of_a_3d_domain_can_be_periodic():
    boxes = ((0, 2), (0, 1), (0, 1)), ((0, 2), (0, 1), (-0.5, 0))
    result = sd.solve_steady(sloping(sd.Domain.boxes(*boxes, n=(3, 3, (2, 1)), periodic="xy")))
    assert discharges(result) == pytest.approx([7 / 66, 0.005, 0.005], rel=1e-8)


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_a_run_ends_at_the_steady_flow_and_resumes_on_the_loaded_domain(method, tmp_path):
    options = dict(method=method, checkpoint=tmp_path / "run.h5", probes={"bed": (0.1, -0.2)})
    sd.solve(sloping(), 0.1, output=tmp_path, **options)
    domain = sd.load_domain(tmp_path / "run.h5")
    assert "periodic along x" in repr(domain)
    result = sd.solve(sloping(domain), 5.0, resume=True, **options)
    assert discharges(result) == pytest.approx([7 / 66, 0.005, 0.005], rel=1e-4)
    assert result.probes["bed", "velocity_x"].to_numpy() == pytest.approx(0.01, rel=1e-6)
    with pytest.raises(ValueError, match="differs in slope"):
        sd.solve(sd.Problem(domain, conductivity=0.01, slope=2.0), 6.0, resume=True, **options)


@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_pumping_at_any_phase_converges_to_the_closed_form():
    case, errors = Pumping(), []
    for n in (8, 16, 32):
        result = sd.solve_steady(case.problem(n, phase=0.7))
        x, y = fd.SpatialCoordinate(result.problem.domain.porous_mesh)
        decay = fd.cosh(case.k * (y + case.depth)) / np.cosh(case.k * case.depth)
        exact = case.head * fd.cos(case.k * x + 0.7) * decay
        errors.append(fd.errornorm(exact, result.head) / fd.norm(exact))
    assert all(1.8 < rate < 3.6 for rate in halving_rates(errors)), errors
    assert result.exchange["infiltration"].iloc[0] == pytest.approx(case.infiltration, rel=2e-3)


@pytest.mark.parametrize("kind", ["linear", "nearest"])
def test_a_grid_and_a_formula_that_are_not_periodic_are_right_up_to_the_joined_faces(kind):
    edges = np.linspace(0, 2, 5)
    centres = edges if kind == "linear" else (edges[1:] + edges[:-1]) / 2
    grid = sd.Grid([centres], 1 + centres, kind=kind)
    for source in (grid, lambda x: 1 + x[0] + 1e-9 * fd.sin(x[0])):
        bottom = {"porous_bottom": sd.Head(0), "fluid_top": sd.Pressure(0)}
        result = sd.solve_steady(sloping(source=source, boundaries=bottom))
        assert result.budget["source"].iloc[0] == pytest.approx(2.0)
        assert result.space_error.causes.get("source", 0) < 1e-6


def rippled_file(path, periodic=True):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        places = [(0, -0.5), (2, -0.5), (2, 0), (2, 1), (0, 1), (0, 0), (1.5, 0.1)]
        sizes = [0.3, 0.12, 0.12, 0.12, 0.3, 0.3, 0.2]
        p = [geo.addPoint(x, y, 0, size) for (x, y), size in zip(places, sizes, strict=True)]
        pairs = [(0, 1), (1, 2), (2, 3), (4, 3), (5, 4), (0, 5), (5, 6), (6, 2)]
        bottom, low_right, right, top, left, low_left, stoss, lee = (
            geo.addLine(p[a], p[b]) for a, b in pairs
        )
        loops = [stoss, lee, right, -top, -left], [bottom, low_right, -lee, -stoss, -low_left]
        surfaces = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
        geo.synchronize()
        for name, surface in zip(("water", "sand"), surfaces, strict=True):
            gmsh.model.addPhysicalGroup(2, [surface], name=name)
        gmsh.model.addPhysicalGroup(1, [top], name="lid")
        gmsh.model.addPhysicalGroup(1, [left, low_left], name="upstream")
        if periodic:
            shift = np.eye(4) + 2 * np.outer(np.eye(4)[0], np.eye(4)[3])
            gmsh.model.mesh.setPeriodic(1, [right, low_right], [left, low_left], shift.ravel())
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def test_a_file_is_periodic_in_map_coordinates_and_after_refinement(tmp_path):
    domain = sd.Domain.from_file(rippled_file(tmp_path / "bed.msh"), "water", "sand", periodic="x")
    assert fd.assemble(1 * domain.dx("sand")) == pytest.approx(1.1)
    here = sd.solve_steady(sloping(domain))
    far = sd.solve_steady(sloping(domain.moved(lambda x: x + np.array([5e5, 300]))))
    assert discharges(far) == pytest.approx(discharges(here), rel=1e-6)
    fine = sd.refine(here.problem, 0.01)
    assert "periodic along x" in repr(fine.domain) and fine.space.dim() > here.problem.space.dim()
    assert discharges(sd.solve_steady(fine)) == pytest.approx(discharges(here), rel=0.02)


def test_inertia_leaves_a_parallel_flow_as_it_is():
    plain = sd.solve_steady(sloping())
    with_inertia = sd.solve_steady(sloping(plain.problem.domain, inertia=True))
    assert with_inertia.velocity.dat.data_ro == pytest.approx(plain.velocity.dat.data_ro, abs=1e-9)


def test_what_cannot_be_joined_is_refused(tmp_path):
    with pytest.raises(ValueError, match="x = 0 and x = 2 do not match.*Periodic Curve"):
        sd.Domain.from_gmsh(rippled_file(tmp_path / "a.msh", False), "water", "sand", periodic="x")
    with pytest.raises(ValueError, match="3 cells or more"):
        sd.Domain.boxes(FLUID, BED, n=(2, 2), periodic="x")
    with pytest.raises(ValueError, match="one has fluid, the other has the porous"):
        sd.Domain.boxes(FLUID, BED, n=(4, 4), periodic="y")
    with pytest.raises(ValueError, match="periodic must be one of"):
        sd.Domain.boxes(FLUID, BED, n=(4, 4), periodic=True)
    with pytest.raises(ValueError, match="slope needs a domain that is periodic along x"):
        sloping(sd.Domain.boxes(FLUID, BED, n=(4, 4)))
    with pytest.raises(ValueError, match="pass periodic="):
        sd.Domain(fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x"), 1, 2)
