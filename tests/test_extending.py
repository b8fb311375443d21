"""The manual's examples of a user's own scheme and controller, held to what it says of them."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import (
    FIELDS,
    assert_same_flow,
    channel,
    distance,
    from_the_manual,
    halving_rates,
    python_blocks,
)

import stokes_darcy as sd
from stokes_darcy.experiments import examples

DLN, PI = from_the_manual("DLN"), from_the_manual("PI")


def test_the_examples_use_public_names_alone():
    for block in python_blocks("docs/extending.md"):
        assert "._" not in block.replace(".__", "")


def test_dln_is_second_order_on_uneven_steps(smooth):
    reference, pattern = sd.solve(smooth, 1.0, steps=sd.Adaptive(1e-10)), np.array([4, 1, 3]) / 8
    results = [
        sd.solve(smooth, 1.0, scheme=DLN(), steps=np.tile(pattern, n) / n) for n in (32, 64, 128)
    ]
    for name in FIELDS:
        rates = halving_rates([distance(result, reference, name) for result in results])
        assert rates == pytest.approx([2, 2], abs=0.25), name


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_dlns_energy_never_grows_on_wild_steps(boxes, seed):
    steps = 10 ** np.random.default_rng(seed).uniform(-4, 0, 60)
    problem = examples.free_decay(boxes, viscosity=1e-3, conductivity=1e-3)
    results = list(sd.Stepper(problem, steps.sum(), scheme=DLN(), steps=steps))
    assert set(results[-1].history["solves"][1:]) == {1}  # it never restarted
    squares = np.array([fd.norm(r.velocity) ** 2 + fd.norm(r.head) ** 2 for r in results])
    energies = (1 + DLN.delta) * squares[1:] + (1 - DLN.delta) * squares[:-1]
    assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize("scheme", [DLN(), sd.VariableOrder()], ids=["DLN", "VariableOrder"])
def test_own_parts_close_the_budget_and_resume(boxes, tmp_path, scheme):
    problem = channel(boxes, lambda t: 1 + fd.sin(4 * t), source=1.0)
    options = dict(t_end=1.0, scheme=scheme, steps=PI(1e-3))
    stepper = sd.Stepper(problem, **options)
    for m, _ in enumerate(stepper):
        if m == 9:
            stepper.save(tmp_path / "run.h5")
    resumed = sd.solve(problem, resume=tmp_path / "run.h5", **options)
    assert_same_flow(resumed, stepper.result, 1e-7)
    pd.testing.assert_series_equal(resumed.history["t"], stepper.result.history["t"], rtol=1e-5)
    assert resumed.budget["residual"].abs().max() < 1e-10
    assert distance(resumed, sd.solve(problem, 1.0), "velocity") < 1e-2
