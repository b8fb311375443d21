"""Systems, schemes and controllers from outside, and what is said of those that do not fit."""

import numpy as np
import pytest
from scalar import Scalars
from scipy import sparse

from stokes_darcy.timestepping import (
    Adaptive,
    Controller,
    Level,
    MatrixSystem,
    Scheme,
    Trial,
    VariableOrder,
    Verdict,
    integrate,
)

DECAY = MatrixSystem(1, 1)


class Euler:
    order = 1

    def step(self, system, levels, request):
        last = levels[-1]
        data = system.data(request.time)
        stage = system.solve(last.values, request.time - last.time, data, last.values)
        return Trial([Level(request.time, stage.values)], [stage])


class Quarters:
    def next_time(self, memory, position):
        return position.time + 0.25


def test_a_scheme_and_a_controller_need_only_their_required_parts():
    run = integrate(DECAY, lambda t: np.exp(-t), 1.1, scheme=Euler(), steps=Quarters())
    assert run.times == pytest.approx([0.25, 0.5, 0.75, 1, 1.1])
    assert run.values[-1] == pytest.approx(np.exp(-0.25) / 1.25**3 / 1.1)


def test_a_scheme_without_an_estimate_gets_one():
    errors = [
        abs(integrate(DECAY, 1, 1, scheme=Euler(), steps=Adaptive(r)).values[-1, 0] - 1 / np.e)
        for r in (1e-4, 1e-6)
    ]
    assert 7 < errors[0] / errors[1] < 14


def test_a_constraint_in_sparse_matrices():
    M, A = sparse.diags([1.0, 0]), sparse.csr_array([[0.0, 1], [-1, 0]])
    run = integrate(MatrixSystem(M, A, lambda t: [0, -np.sin(t)]), [0, 0], 2, steps=Adaptive(1e-6))
    assert run.values[-1] == pytest.approx([np.sin(2), -np.cos(2)], abs=1e-5)


def test_an_unstable_scheme_is_stopped_however_slowly_it_grows():
    class Leaky(Euler):
        def step(self, system, levels, request):
            trial = super().step(system, levels, request)
            return trial._replace(levels=[Level(request.time, 1.002 * trial.levels[0].values)])

    with pytest.raises(RuntimeError, match="unstable") as caught:
        integrate(MatrixSystem(1, 0), 1, 100, scheme=Leaky(), steps=0.01)
    assert caught.value.result.values.max() < 3


def test_a_controller_that_rejects_for_ever_is_stopped():
    with pytest.raises(RuntimeError, match="rejected this step 1000 times"):
        integrate(DECAY, 1, 1, steps=part(Quarters, judge=lambda *_: Verdict(False)))


def part(*bases, **members):
    return type("Mine", bases, members)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(scheme=part(order=1)), "scheme must be a Scheme.*lacks step"),
        (dict(scheme=part(Scheme, step=Euler.step)), "lacks order"),
        (dict(scheme=part(Euler, order=1.5)), "scheme.order must be a whole number"),
        (dict(scheme=part(Euler, step=lambda self, y: y)), r"step\(system, levels, request\)"),
        (dict(scheme=part(Euler, step=lambda *_: 1.0)), "step must return Trial"),
        (dict(scheme=VariableOrder), "is the class VariableOrder: call it"),
        (dict(steps=part(Controller)), "steps must be a Controller.*lacks next_time"),
        (dict(steps=part(judge=Controller.judge)), "lacks next_time"),
        (dict(steps=part(Quarters, judge=lambda *_: True)), "judge must return a Verdict"),
        (dict(steps=part(next_time=lambda *_: None)), "controller chose must be a number"),
        (dict(system=part(data=Scalars.data)), "system must be.*lacks solve and norms and energy"),
        (dict(start=[1, 2]), "start must be 1 numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        integrate(**dict(system=DECAY, start=1, t_end=1) | options)
