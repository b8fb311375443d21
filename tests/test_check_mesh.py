"""The error that a second solve states, against closed forms; and windows in thin layers."""

import firedrake as fd
import numpy as np
import pytest
from drawn_meshes import WATER
from helpers import G, channel, modelled_river

import stokes_darcy as sd


def lake(level=1.0, bottom=None, conductivity=1e-4, **options):
    """100 m of water over 10 m of ground, on cells that are 10 m long."""
    domain = sd.Domain.boxes(((0, 100), (0, 1)), ((0, 100), (-10, 0)), n=(10, (3, 5)))
    sides = {"fluid_top": sd.Pressure(level if callable(level) else G * level)}
    sides["porous_bottom"] = bottom or sd.Head(0)
    return sd.Problem(domain, conductivity=conductivity, boundaries=sides, **WATER, **options)


def window(half_width, inside, outside, centre=43.2):
    return lambda x: fd.conditional(abs(x[0] - fd.Constant(centre)) < half_width, inside, outside)


def test_a_small_infiltration_beside_a_large_flow():
    """A well lies 3 m below a gaining river. Its mirror images give the flux across Γ."""
    x, angle = np.linspace(-40, 40, 80_001), 0.3 * np.pi
    flux = 2e-5 / 20 * np.sin(angle) / (np.cosh(np.pi * x / 10) - np.cos(angle)) - 1e-6
    check = sd.check_mesh(lake(-0.1, wells={"w": sd.Well((43, -3), -2e-5)}))
    true = np.trapezoid(np.maximum(flux, 0), x) - check.value["infiltration"].item()
    assert 0.9 < check.error["infiltration"].item() / true < 2.7
    assert check.error["w"].item() < 1e-15


def test_the_amplitude_of_a_wave_on_top_of_seepage():
    """The wave's flux has the amplitude a √(K S₀ ω) on each metre of the bed."""
    omega = 2 * np.pi / 600
    level = lambda t: G * (10 + 0.01 * fd.sin(omega * t))  # noqa: E731

    def amplitude(problem):
        result = sd.solve(problem, 3000, start=sd.solve_steady(problem))
        return np.ptp(result.fluxes["exchange"].loc[2400:]) / 2 / np.sqrt(1e-8 * omega)

    check = sd.check_mesh(lake(level, conductivity=1e-6, storativity=1e-2), study=amplitude)
    assert check.value > 2 and 0.9 < check.error / (check.value - 1) < 2.7


@pytest.mark.parametrize("options", [{}, dict(steps=1800.0)], ids=str)
def test_a_run_is_checked_at_each_of_its_times(options):
    problem = modelled_river()
    check = sd.check_mesh(problem, 7200, start="steady", **options)
    result = sd.solve(problem, 7200, start=sd.solve_steady(problem), **options)
    assert check.value["exchange"].equals(result.fluxes["exchange"])
    assert check.error.index.equals(result.fluxes.index) and check.error["pump"].max() < 1e-15
    assert 0 < check.error["exchange"].max() < 0.05 * check.value["exchange"].abs().max()


def test_what_cannot_be_checked_is_refused(boxes):
    problem = channel(boxes)
    for options, message in [
        (dict(max_unknowns=100), "raise max_unknowns"),
        (dict(t_end=1, checkpoint="run.h5"), "an option of check_mesh"),
        (dict(t_end=1, study=sd.solve_steady), "its own solving"),
        (dict(study=sd.solve_steady), "must return a number"),
        (dict(study=lambda problem: None), "must return a number"),
        (dict(study=lambda p: sd.solve_steady(p).head.dat.data_ro), "other rows or shapes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message) as caught:
            sd.check_mesh(problem, **options)
    assert len(caught.value.value) == 81  # the first mesh's answer is not lost
    with pytest.warns(match="solves the problem that it is given"):
        sd.check_mesh(problem, study=lambda _: {"flux": sd.solve_steady(problem).fluxes.iloc[0, 0]})


def hole_in_a_raster():
    x = np.arange(0.25, 100, 0.5)
    return sd.Grid([x], np.where(abs(x - 43) < 1, 1e2, 1e8), kind="nearest")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(bed_resistance=window(1, 1e2, 1e8, 43)), "bed_resistance"),
        (dict(bed_resistance=hole_in_a_raster()), "bed_resistance"),
        (dict(bottom=sd.Leakage(0, conductance=window(0.4, 1e-3, 1e-8))), "the conductance"),
    ],
)
def test_a_window_that_the_mesh_misses_raises_the_alarm(options, cause):
    with pytest.warns(match=f"too coarse to see {cause}"):
        result = sd.solve_steady(lake(**options))
    assert abs(result.space_error.place[0] - 43) < 7


def test_a_layer_that_varies_smoothly_does_not():
    raster = sd.Grid([[0, 50, 100]], [1e4, 1e5, 3e4], log=True)
    for resistance in (raster, lambda x: 1e5 * fd.exp(fd.sin(x[0] / 15))):
        causes = sd.solve_steady(lake(bed_resistance=resistance)).space_error.causes
        assert causes["bed_resistance"] < 1e-3


def test_refinement_finds_a_window():
    """A conformal map gives the flow through a slot in one face of a layer."""
    drain = sd.Leakage(0, conductance=window(0.4, 1e-1, 1e-12))
    flux = sd.solve_steady(sd.refine(lake(bottom=drain), 0.05)).fluxes["exchange"].item()
    assert flux == pytest.approx(1e-4 * np.pi / np.log(80 / (np.pi * 0.4)), rel=0.05)
