"""Rasters."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import stokes_darcy as sd

X, Y = np.linspace(0, 1, 7), np.linspace(0, 1, 5)
DRAINED = {"fluid_top": sd.Pressure(1), "porous_bottom": sd.Head(0)}


def test_a_falling_axis_and_xarray_give_the_same_bilinear_function(boxes):
    values, x = 1 + np.outer(X, Y) + 2 * Y, fd.SpatialCoordinate(boxes.porous_mesh)
    raster = xr.DataArray(values.T[None, ::-1], {"band": [1], "y": Y[::-1], "x": X})
    for grid in (sd.Grid((X, Y), values), sd.Grid((X[::-1], Y), values[::-1]), sd.Grid(raster)):
        assert fd.norm(grid(x) - (1 + x[0] * x[1] + 2 * x[1])) < 1e-14
        assert grid((0.3, 0.4)) == pytest.approx(1.92)


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_in_map_coordinates_have_their_harmonic_mean(dim):
    sides = [(5e5, 5e5 + 1), (6e6, 6e6 + 1)][: dim - 1]
    domain = sd.Domain.boxes(
        [*sides, (301, 302)], [*sides, (300, 301)], (*[2] * (dim - 1), (2, 12))
    )
    K = sd.Grid((*sides, (300, 301)), np.broadcast_to([1e-6, 1e-5], [2] * dim), log=True)
    boundaries = {
        "fluid": sd.Slip(),
        "fluid_top": sd.Pressure(9.81 * 302),
        "porous_bottom": sd.Head(301),
    }
    problem = sd.Problem(
        domain, viscosity=1e-6, gravity=9.81, conductivity=K, boundaries=boundaries
    )
    flow = sd.solve_steady(problem).fluxes["exchange"].iloc[0]
    assert flow == pytest.approx(1e-6 * np.log(10) / 0.9, rel=1e-4)


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
@settings(max_examples=10)
@given(st.integers(0, 999))
def test_values_stay_within_their_range(boxes, seed):
    values = 10.0 ** np.random.default_rng(seed).choice([-10, -2], (7, 5))
    field = sd.Grid((X, Y), values)(fd.SpatialCoordinate(boxes.porous_mesh))
    seen = fd.Function(fd.FunctionSpace(boxes.porous_mesh, "DG", 5)).interpolate(field).dat.data_ro
    assert seen.min() > 0.99 * values.min() and seen.max() < 1.01 * values.max()


def test_a_grid_need_cover_only_the_place_where_it_is_used(boxes):
    strip = sd.Grid((X, [0, 0.01]), np.outer(X, [1, 1]))
    problem = sd.Problem(boxes, boundaries={"porous_bottom": sd.Head(lambda x, t: 2 * strip(x))})
    assert sd.solve_steady(problem).at([(0.3, 0)])["head"][0] == pytest.approx(0.6)
    with pytest.raises(ValueError, match="source is needed outside.*0 to 1 along axis 1.*0.01"):
        sd.Problem(boxes, source=strip)


def test_faults_are_named(boxes):
    ones = np.ones((7, 5))
    hole = np.where((X == 0.5)[:, None] & (Y == 0.25), np.nan, 1)
    for call, message in [
        (lambda: sd.Problem(boxes, source=sd.Grid((X, Y), hole)), r"\(0.5, 0.25\).*missing"),
        (lambda: sd.Grid((X, Y), np.ma.masked_invalid(hole))((0.5, 0.25)), "missing"),
        (lambda: sd.Grid((X, Y), -ones, log=True), "not positive"),
        (lambda: sd.Grid((X, Y), ones.T), "transpose"),
        (lambda: sd.Grid((X, [0, 1, 1, 2, 3]), ones), "axis 1"),
        (lambda: sd.Problem(boxes, source=sd.Grid([[0, 1]] * 3, np.ones([2] * 3))), "3 axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    fine = np.linspace(0, 1, 81)
    spot = np.outer(abs(fine - 0.31) < 0.04, abs(fine - 0.31) < 0.04)
    with pytest.warns(UserWarning, match="too coarse to see source"):
        sd.solve_steady(sd.Problem(boxes, source=sd.Grid((fine, fine), spot), boundaries=DRAINED))


def raster(values, **attrs):
    """As rioxarray gives it: one band, falling y, and nothing masked or scaled."""
    coords = dict(band=[1], y=np.arange(len(values))[::-1] / 4, x=np.arange(len(values[0])) / 4)
    return xr.DataArray(np.array(values)[None], coords, ("band", "y", "x"), attrs=attrs)


def test_packed_values_are_unpacked_once():
    packed = raster(np.full((5, 5), 1240, "int16"), scale_factor=0.01, add_offset=300.0)
    dataset = packed.to_dataset(name="head")
    for array in (packed, dataset, xr.decode_cf(dataset)):
        assert sd.Grid(array)((0.3, 0.3)) == pytest.approx(312.4)
    with pytest.raises(TypeError, match=r"Dataset has \['head', 'other'\]"):
        sd.Grid(dataset.assign(other=packed))


@pytest.mark.parametrize("kind", ["linear", "nearest"])
@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value", "nodata"])
def test_a_missing_value_matters_only_where_it_is_used(boxes, attribute, kind):
    values = np.full((9, 9), 0.25)
    values[-1, 5:] = -9999  # from the first pixel beyond the mesh
    K = sd.Grid(raster(values, **{attribute: -9999}), log=True, kind=kind)
    problem = sd.Problem(boxes, conductivity=K, boundaries=DRAINED | {"fluid": sd.Slip()})
    assert sd.solve_steady(problem).fluxes["exchange"].item() == pytest.approx(0.25)
    values[-3, 2] = -9999
    with pytest.raises(ValueError, match=r"conductivity is needed at \(0.5, 0.5\).*missing"):
        sd.Problem(boxes, conductivity=sd.Grid(raster(values, **{attribute: -9999}), kind=kind))


def test_axes_go_by_their_names():
    profile = sd.Grid(xr.DataArray(1 + Y, {"z": Y}, ["z"]))
    assert profile((0.9, 0.25)) == profile((0.9, 0.9, 0.25)) == 1.25
    turned = xr.DataArray(np.outer(Y, 1 + 0 * X), {"northing": Y, "easting": X})
    assert sd.Grid(turned)((0.9, 0.25)) == pytest.approx(0.25)
    with pytest.raises(ValueError, match="counts downwards"):
        sd.Grid(xr.DataArray(Y, {"depth": ("depth", Y, {"positive": "down"})}))


@pytest.mark.parametrize("along", [False, True])
def test_pixels_of_sand_and_clay_have_their_arithmetic_and_harmonic_means(boxes, along):
    K, centres = np.array([1e-5, 1e-9, 1e-5, 1e-7]), (np.arange(4) + 0.5) / 4
    values = np.tile(K, (4, 1))
    grid = sd.Grid((centres, centres), values.T if along else values, kind="nearest")
    problem = sd.Problem(boxes, conductivity=grid, boundaries=DRAINED | {"fluid": sd.Slip()})
    flow = sd.solve_steady(problem).fluxes["exchange"].item()
    assert flow == pytest.approx(K.mean() if along else 1 / np.mean(1 / K), rel=1e-3)
