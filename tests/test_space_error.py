"""The estimate of the error in space, and refinement."""

import warnings

import drawn_meshes
import firedrake as fd
import numpy as np
import pytest
from drawn_meshes import LAKE, WATER, infiltration
from helpers import G, Pumping, channel, modelled_river

import stokes_darcy as sd
from stokes_darcy.experiments import examples

WITH_CLOSED_FORMS = [seed for seed in range(50) if seed % 10 < 6]


def pond(n, **options):
    """It leaks 20 / 1.1e6, less what the nodes at its banks hold back."""
    domain = sd.Domain.boxes(((0, 20), (0, 1)), ((0, 20), (-10, 0)), n=(n, (3, 6)))
    boundaries = {"fluid_top": sd.Pressure(G), "porous_bottom": sd.Head(0)}
    options = dict(conductivity=1e-4, bed_resistance=1e6, boundaries=boundaries) | options
    return sd.Problem(domain, **options, **WATER)


def clay_under_a_tide():
    domain, omega = sd.Domain.boxes(((0, 4), (0, 2)), ((0, 4), (-8, 0)), n=(2, (2, 4))), 1.4e-4
    boundaries = LAKE | {"fluid_top": sd.Pressure(lambda t: G * (312 + fd.sin(omega * t)))}
    clay = dict(conductivity=1e-9, storativity=1e-3, initial_head=312)
    return sd.Problem(domain, boundaries=boundaries, **clay, **WATER), 2 * np.pi / omega


def test_large_errors_get_a_warning_and_small_ones_seldom_do():
    cases = [drawn_meshes.case(seed) for seed in WITH_CLOSED_FORMS]
    large, small = (
        [c["warns"] for c in cases if low < c["error"] <= high]
        for low, high in [(0.2, 1e9), (-1, 0.02)]
    )
    assert len(large) >= 5 and all(large)
    assert len(small) >= 15 and sum(small) <= 2


def test_the_estimate_of_each_flux_is_near_its_error_and_lies_at_the_banks():
    with pytest.warns(match="too coarse to see the flow in the bed, most.*sd.refine") as said:
        result = sd.solve_steady(pond(3))
    error, true = result.space_error, 20 / 1.1e6 - result.fluxes["exchange"].item()
    assert len(said) == 1 and abs(error.place[0] - 10) > 5 and error.place[1] < 0
    for name in ("exchange", "infiltration", "porous_bottom", "fluid_top"):
        assert 0.7 < error.fluxes[name] / true < 1.4, name
    assert error.fluxes["porous_left"] == 0
    assert error.cells.dat.data_ro.sum() == pytest.approx(error.relative)
    assert f"{error.relative:.2%}" in sd.plot(result, field="error").get_title()


def test_a_barrier_counts_and_a_lens_that_the_water_goes_round_hardly_does():
    def estimate(half_width):
        inside = lambda x: fd.And(abs(x[1] + 4.45) < 0.1, abs(x[0] - 10) < fd.Constant(half_width))  # noqa: E731
        K = lambda x: fd.conditional(inside(x), 1e-9, 1e-4)  # noqa: E731
        boundaries = LAKE | {"porous_bottom": sd.Head(0)}
        result = sd.solve_steady(pond(24, conductivity=K, bed_resistance=0, boundaries=boundaries))
        return result.space_error

    assert estimate(0.9).relative < 0.06
    assert estimate(11).causes["how the conductivity varies"] > 0.5


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_still_water_and_a_flow_that_has_died_away_get_no_warning(method):
    domain = sd.Domain.boxes(((4.5e5, 4.5e5 + 8), (310, 312)), ((4.5e5, 4.5e5 + 8), (302, 310)), 2)
    sand = dict(conductivity=1e-4, storativity=1e-3, initial_head=312.4, **WATER)
    for rise in (0, 1):
        level = sd.Series([0, 3600, 7200, 9e4], [312.4, 312.4 + rise, 312.4, 312.4])
        problem = sd.Problem(
            domain, boundaries=LAKE | {"fluid_top": sd.Pressure(G * level)}, **sand
        )
        error = sd.solve(problem, 3e4, method=method).space_error
        assert error.relative < 0.01
    assert 3000 < error.time < 7300  # while the water moves
    assert sd.solve_steady(problem).space_error.relative < 1e-3


def test_a_run_warns_once_also_if_it_is_resumed(tmp_path):
    problem, period = clay_under_a_tide()
    for t_end in (period, 2 * period):
        with pytest.warns(match="at t = .* t_end=") as said:
            sd.solve(problem, t_end, checkpoint=tmp_path / "run.h5", resume=True)
        assert len(said) == 1


def test_refinement_reaches_the_tolerance_that_is_asked():
    coarse = pond(3)
    for rtol in (0.05, 0.005):
        fine = sd.refine(coarse, rtol)
        assert rtol / 20 < 1 - infiltration(sd.solve_steady(fine)) * 1.1e6 / 20 < rtol
    assert fine.domain.boundaries == coarse.domain.boundaries
    good = Pumping().problem(24)
    assert sd.refine(good) is good


def test_refinement_finds_the_diffusion_length_of_a_run():
    problem, period = clay_under_a_tide()
    fine, times = sd.refine(problem, t_end=3 * period), period * (2 + np.arange(17) / 16)
    flux = sd.solve(fine, times[-1], output_times=times).fluxes["exchange"].loc[times]
    assert flux.abs().max() == pytest.approx(4 * np.sqrt(1e-12 * 2 * np.pi / period), rel=0.02)


def test_refinement_in_3d():
    domain = sd.Domain.boxes(((0, 6), (0, 6), (0, 2)), ((0, 6), (0, 6), (-2, 0)), n=(2, 2, 1))
    boundaries = {"fluid_top": sd.Pressure(G), "porous_bottom": sd.Head(0)}
    problem = sd.Problem(
        domain, conductivity=1e-4, bed_resistance=1e6, boundaries=boundaries, **WATER
    )
    coarse, fine = (sd.solve_steady(p) for p in (problem, sd.refine(problem, 0.1)))
    assert 1 - infiltration(fine) * 1.02e6 / 36 < 0.1 < 1 - infiltration(coarse) * 1.02e6 / 36


def test_inputs_wells_and_terms_carry_over():
    def made(domain):
        n, x = fd.FacetNormal(domain.fluid_mesh), fd.SpatialCoordinate(domain.porous_mesh)
        field = fd.Function(fd.FunctionSpace(domain.porous_mesh, "CG", 1)).interpolate(1 + x[0])

        def terms(trial, test):
            sink = field * trial[2] * test[2]
            form = sink * domain.dx("porous") + sink * domain.ds("porous_left")
            return form + fd.dot(trial[0], n) * fd.dot(test[0], n) * field * domain.interface

        boundaries = {"fluid_top": sd.Velocity(-0.1 * n), "porous_bottom": sd.Head(x[0] * field)}
        wells = {"w": sd.Well((0.4, 0.3), -0.2)}
        return sd.Problem(
            domain, conductivity={"porous": field}, boundaries=boundaries, wells=wells, terms=terms
        )

    with pytest.warns(match="refine stopped at [0-9,]+ unknowns.*max_unknowns = 1,500"):
        fine = sd.refine(made(examples.unit_boxes(3)), 1e-4, max_unknowns=1500)
    assert 300 < fine.space.dim() <= 1500
    ours, theirs = (sd.solve_steady(p).fluxes.iloc[0] for p in (fine, made(fine.domain)))
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-10)


def test_a_study_in_map_coordinates_is_refined_from_its_steady_flow(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fine = sd.refine(modelled_river(), 0.02, 7200, start="steady", progress=True)
        result = sd.solve(fine, 7200, start=sd.solve_steady(fine))
    assert result.volumes["pump"].iloc[-1] == pytest.approx(3600e-5)
    assert "unknowns, with an error of about" in capsys.readouterr().err


def test_what_refine_cannot_do_is_refused(boxes):
    problem = channel(boxes)
    for options, message in [
        (dict(rtol=2), "rtol must lie"),
        (dict(checkpoint="run.h5", t_end=1), "an option of refine"),
        (dict(steps=0.1), "an option of refine"),
        (dict(t_end=1, start=sd.solve_steady(problem)), 'start="steady"'),
    ]:
        with pytest.raises(ValueError, match=message):
            sd.refine(problem, **options)
    rates = [1.5]
    problem = channel(boxes, source=lambda x: rates[0] * x[0])
    rates[0] = 2.5
    with pytest.raises(ValueError, match="source is not what it was") as caught:
        sd.refine(problem)
    assert caught.value.problem is problem


def test_a_flow_that_the_elements_hold_exactly_has_no_error(boxes):
    exact = examples.slip_channel(boxes, natural=["porous_bottom"])
    assert sd.solve_steady(exact).space_error.relative < 1e-6
    assert sd.refine(exact) is exact
