"""What must not change the flow: numbering, order, place, units, and stopping on the way."""

import firedrake as fd
import meshes
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scalar import floats

import stokes_darcy as sd

POINTS = np.array([(0.3, 0.1), (0.5, 0.6), (0.4, 1.0), (0.6, 1.5), (0.1, 1.9)])
END, OUTPUTS = 4e4, np.array([5e3, 5.1e3, 5.2e3, 2e4])
few = settings(max_examples=4, phases=[Phase.generate])  # a failing run is too slow to shrink


def study(folder, mesh=None, order=range(4), origin=(0, 0), metre=1.0, second=1.0):
    """A pond 312 m up, over a bed with a pump, and the options of its run. Lengths are times 10."""
    size, origin = 10 * metre, np.array(origin)
    path = meshes.write(
        folder / "pond.msh",
        *(mesh or meshes.column()),
        place=lambda x, y: (*(origin + size * np.array([x, y])), 0),
    )
    m, s, corner = fd.Constant(metre), fd.Constant(second), fd.Constant(origin)
    g = fd.Constant(9.81 * metre / second**2)
    boundaries = [
        (10, sd.Traction(pressure=lambda x, t: g * m * (312.4 + 0.2 * fd.sin(2e-4 * t / s)))),
        (11, sd.Head(312.4 * metre)),
        (12, sd.Head(312.1 * metre)),  # they disagree where they meet
        ("fluid", sd.Velocity()),
    ]
    problem = sd.Problem(
        sd.Domain.from_gmsh(path, 1, 2),
        viscosity=1e-6 * metre**2 / second,
        gravity=float(g),
        conductivity=lambda x: 1e-3 * m / s * (1 + (x - corner)[0] / (10 * m)),
        storativity=1e-4 / metre,
        source=lambda x, t: fd.conditional(t > 3e4 * s, -1e-9 / s, 0),
        jumps=[3e4 * second],
        initial_head=312.4 * metre,
        boundaries=dict(boundaries[index] for index in order),
    )
    return problem, dict(t_end=END * second, steps=sd.Adaptive(1e-4), output_times=OUTPUTS * second)


def flow(result, origin=(0, 0), metre=1.0, second=1.0):
    """In SI units: the attempts, the heads, the velocities and the volumes."""
    values = result.at(np.add(origin, 10 * metre * POINTS))
    return [
        result.history["t"].to_numpy() / second,
        values["head"].dropna().to_numpy() / metre - 312.4,
        values[["velocity_x", "velocity_y"]].to_numpy() * second / metre,
        result.volumes[[10, 11, 12]].iloc[-1].to_numpy() / metre**2,
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("invariance")


@pytest.fixture(scope="module", params=["reduced", "steps"])
def plain(folder, request):
    problem, options = study(folder)
    return sd.solve(problem, method=request.param, **options)


# Water keeps whatever circulation the rounding of its pressure gives it: here about 1e-11 m/s.
def assert_unchanged(plain, folder, mesh=None, order=range(4), **frame):
    problem, options = study(folder, mesh, order, **frame)
    result = sd.solve(problem, method=plain.method, **options)
    for ours, theirs in zip(flow(result, **frame), flow(plain), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5 * np.abs(theirs).max())


def shuffled(seed):
    (nodes, elements), random = meshes.column(), np.random.default_rng(seed)
    new = random.permutation(len(nodes))
    elements = [elements[index] for index in random.permutation(len(elements))]
    return nodes[np.argsort(new)], [(g, random.permutation(new[cell])) for g, cell in elements]


@few
@given(seed=st.integers(0, 999))
def test_renumbering_the_nodes_and_cells(plain, folder, seed):
    assert_unchanged(plain, folder, shuffled(seed))


@few
@given(order=st.permutations(range(4)))
def test_reordering_the_dictionary(plain, folder, order):
    assert_unchanged(plain, folder, order=order)


@few
@given(origin=st.tuples(floats(4e6, 6e6), floats(-6e6, -4e6)))
def test_map_coordinates(plain, folder, origin):
    assert_unchanged(plain, folder, origin=origin)


@few
@given(metre=floats(-3, 3), second=floats(-5, 3))
def test_other_units(plain, folder, metre, second):
    assert_unchanged(plain, folder, metre=10**metre, second=10**second)


@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")  # at the edge of its threshold
@settings(few, max_examples=6)
@given(share=floats(0, 1), seed=st.integers(0, 999))
def test_stopping_at_any_result_and_resuming_on_a_renumbered_mesh(plain, folder, share, seed):
    resume_at(plain, folder, round(share * len(plain.budget)), shuffled(seed))


def test_stopping_within_a_step_and_at_a_jump(plain, folder):
    for time in (OUTPUTS[0], 3e4):
        resume_at(plain, folder, plain.budget.index.get_loc(time) + 1, None)


def resume_at(plain, folder, count, mesh):
    problem, options = study(folder)
    options["method"], is_stepped = plain.method, plain.method == "steps"
    stepper = sd.Stepper(problem, **options)
    for _ in range(count):
        next(stepper)
    stepper.save(folder / "run.h5")
    resumed = sd.solve(study(folder, mesh)[0], resume=folder / "run.h5", **options)
    # The reduced model builds a new space, and chooses the times of its results anew.
    first, share = (0, 1e-5) if is_stepped else (1, 1e-4)
    for ours, theirs in zip(flow(resumed)[first:], flow(plain)[first:], strict=True):
        assert ours == pytest.approx(theirs, abs=share * np.abs(theirs).max())
    rows = slice(None) if is_stepped else [*OUTPUTS, END]
    budgets = resumed.budget.loc[rows], plain.budget.loc[rows]
    pd.testing.assert_frame_equal(*budgets, rtol=1e-6, atol=1e-10 if is_stepped else 1e-7)
