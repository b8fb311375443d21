"""Stopping a run and taking it up again."""

import json
import os
import shutil
import signal
import time

import firedrake as fd
import h5py
import meshes
import numpy as np
import pandas as pd
import pytest
import restartable
from helpers import ROOT, assert_same_flow, channel, distance, start_python
from restartable import OPTIONS

import stokes_darcy as sd
from stokes_darcy.experiments import examples

pytestmark = pytest.mark.filterwarnings("ignore:the .* box is only")  # as in the saved files
VERSION_1, VERSION_2, VERSION_3 = (ROOT / "tests" / "data" / f"version-{n}.h5" for n in (1, 2, 3))


@pytest.fixture(scope="module")
def problem():
    return restartable.problem(examples.unit_boxes(2))


@pytest.fixture(scope="module")
def uninterrupted(problem):
    return sd.solve(problem, **OPTIONS)


def assert_same_run(result, reference):
    assert_same_flow(result, reference, 1e-9)
    for table in ("history", "budget", "fluxes", "probes"):
        ours, theirs = (
            getattr(r, table).drop(columns="iterations", errors="ignore")
            for r in (result, reference)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("elements", "options"),
    [
        ("taylor-hood", {}),
        (
            "mini",
            dict(
                steps=sd.PaperController(1e-3),
                scheme=sd.ThetaScheme(data="paper", coupling="partitioned"),
            ),
        ),
        ("taylor-hood", dict(steps=lambda m, t: 0.02 * (1 + m % 2))),
    ],
)
def test_resumed_equals_uninterrupted(boxes, tmp_path, elements, options):
    problem, options = restartable.problem(boxes, elements=elements), OPTIONS | options
    stepper = sd.Stepper(problem, **options)
    for m, _ in enumerate(stepper):
        if m == 6:
            stepper.save(tmp_path / "run.h5")
    assert_same_run(sd.solve(problem, resume=tmp_path / "run.h5", **options), stepper.result)


def test_version_1_opens_whole():
    domain = sd.load_domain(VERSION_1)
    assert str(domain) == str(examples.unit_boxes(2))
    stepper = sd.Stepper(restartable.problem(domain), resume=VERSION_1, **OPTIONS)
    saved = stepper.result
    assert saved.history["accepted"].sum() == 8
    assert saved.at([0.5, 0.5])["head"].item() == pytest.approx(
        saved.probes["well", "head"].iloc[-1]
    )
    *_, result = stepper
    reference = sd.solve(result.problem, 1.0, steps=sd.Adaptive(1e-6))
    assert max(distance(result, reference, name) for name in ("velocity", "head")) < 1e-2
    assert result.budget["residual"].abs().max() < 1e-12


def test_version_1_resumes_to_the_answer_of_the_release_that_wrote_it(problem, tmp_path):
    released = json.loads(VERSION_1.with_suffix(".json").read_text())
    stepper = sd.Stepper(problem, resume=VERSION_1, **OPTIONS)
    next(stepper), stepper.save(tmp_path / "run.h5")
    for path in (VERSION_1, tmp_path / "run.h5"):
        result = sd.solve(problem, resume=path, **OPTIONS)
        heads = result.probes["well", "head"]
        assert heads.iloc[:8].tolist() == pytest.approx(released["head"][:8], rel=1e-12)
        assert heads.iloc[-1] == pytest.approx(released["head"][-1], rel=1e-2)  # as rtol allows


def test_version_2_opens_whole():
    problem = restartable.high_problem(sd.load_domain(VERSION_2))
    stepper = sd.Stepper(problem, resume=VERSION_2, **restartable.HIGH_OPTIONS)
    saved = stepper.result
    assert saved.time == 0.5 < saved.history["t"].iloc[-1] and saved.history["order"].max() > 2
    assert saved.at([0.5, 0.5])["head"].item() == pytest.approx(
        saved.probes["well", "head"].iloc[-1], abs=1e-10
    )
    *_, result = stepper
    assert distance(result, sd.solve(problem, 1.0, steps=sd.Adaptive(1e-7)), "velocity") < 1e-3
    assert result.budget["residual"].abs().max() < 1e-10


def test_version_3_opens_whole():
    problem = restartable.high_problem(sd.load_domain(VERSION_3))
    stepper = sd.Stepper(problem, resume=VERSION_3, **restartable.HIGH_OPTIONS)
    whole = sd.solve(problem, **restartable.HIGH_OPTIONS)
    assert stepper.result.time == 0.5
    *_, result = stepper
    assert distance(result, whole, "velocity") < 1e-3
    for name in ("probes", "volumes", "exchange"):
        ours, theirs = (getattr(run, name).loc[[0.5, 1.0]] for run in (result, whole))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-4)


def early_pulse(height):
    return lambda x, t: height * fd.max_value(0, 0.02 - abs(t - 0.1))


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        (dict(initial_head=1e-3), "its initial values"),
        (dict(initial_velocity=lambda x: (0, fd.sin(2 * np.pi * x[0]))), "its initial values"),
        (dict(source=early_pulse(1.01)), "source.* its data at t = 0.0"),
        (dict(jumps=[0.2]), "its jumps before"),
        (dict(conductivity=lambda x: 0.1 + 0.01 * fd.sin(6 * np.pi * x[0]) ** 2), "conductivity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_past_is_refused(problem, tmp_path, changes, difference):
    same = dict(source=early_pulse(1))
    sd.solve(restartable.problem(problem.domain, **same), 0.5, checkpoint=tmp_path / "run.h5")
    with pytest.raises(ValueError, match=f"another problem: it differs in {difference}"):
        sd.solve(
            restartable.problem(problem.domain, **same | changes), 1.0, resume=tmp_path / "run.h5"
        )


def test_another_future_holds_from_the_saved_time_even_within_a_step(problem, tmp_path):
    stepper = sd.Stepper(problem, 1.0, output_times=[0.5])
    next(result for result in stepper if result.time == 0.5), stepper.save(tmp_path / "run.h5")
    pumped = restartable.problem(problem.domain, source=lambda x, t: fd.conditional(t > 0.5, -1, 0))
    resumed = sd.solve(pumped, 1.0, resume=tmp_path / "run.h5")
    assert resumed.budget["source"].iloc[-1] == pytest.approx(-0.5)
    assert_same_flow(resumed, sd.solve(pumped, 1.0), 1e-4)


def test_a_start_need_not_be_given_again_but_may_not_differ(problem, tmp_path):
    path, start = tmp_path / "run.h5", sd.solve_steady(problem)
    sd.solve(problem, 0.2, start=start, checkpoint=path)
    assert_same_flow(sd.solve(problem, 0.4, resume=path), sd.solve(problem, 0.4, start=start), 1e-3)
    sd.solve(problem, 0.4, resume=path, start=sd.solve_steady(problem))
    with pytest.raises(ValueError, match="its initial values"):
        sd.solve(problem, 0.4, resume=path, start=sd.solve_steady(problem, 0.3))


def test_a_slit_has_two_nodes_at_one_place(tmp_path):
    nodes, elements = meshes.column()
    twins = {2: 45, 7: 46, 12: 47}  # a sheet pile rises from the base along x = 0.5
    elements = [
        (group, [twins.get(n, n) for n in cell] if nodes[cell, 0].mean() > 0.5 else cell)
        for group, cell in elements
    ]
    path = meshes.write(tmp_path / "pile.msh", [*nodes, *nodes[list(twins)]], elements)
    heads = {11: sd.Head(1), 12: sd.Head(0)}
    problem = sd.Problem(sd.Domain.from_gmsh(path, 1, 2), boundaries=heads)
    sd.solve(problem, 0.1, steps=0.01, checkpoint=tmp_path / "run.h5")
    resumed = sd.solve(problem, 0.12, steps=0.01, resume=tmp_path / "run.h5")
    assert_same_flow(resumed, sd.solve(problem, 0.12, steps=0.01), 1e-9)


def test_ctrl_c_keeps_what_was_computed(problem, tmp_path):
    def rule(m, t):
        if m == 3:
            signal.raise_signal(signal.SIGINT)
        return 0.1

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(sd.Interrupted) as caught:
            sd.solve(problem, 1.0, steps=rule, checkpoint=tmp_path / "run.h5")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert caught.value.result.time == pytest.approx(0.4)
    resumed = sd.solve(problem, 1.0, steps=0.1, checkpoint=tmp_path / "run.h5", resume=True)
    assert_same_flow(resumed, sd.solve(problem, 1.0, steps=0.1), 1e-10)


def test_a_failed_run_is_saved(problem, uninterrupted, tmp_path):
    with pytest.raises(sd.SolveError):
        sd.solve(
            problem,
            checkpoint=tmp_path / "run.h5",
            **OPTIONS | dict(steps=sd.Adaptive(1e-3, max_steps=9)),
        )
    assert_same_run(sd.solve(problem, resume=tmp_path / "run.h5", **OPTIONS), uninterrupted)


def test_a_kill_during_a_write_leaves_the_checkpoint_before(problem, uninterrupted, tmp_path):
    path, draft = tmp_path / "run.h5", tmp_path / "run.h5.partial"
    script = (
        "import restartable as r, stokes_darcy as sd;"
        "from stokes_darcy.experiments.examples import unit_boxes;"
        "sd.solve(r.problem(unit_boxes(2)), checkpoint='run.h5', checkpoint_every=0, **r.OPTIONS)"
    )
    process = start_python("-c", script, cwd=tmp_path)
    while True:
        assert process.poll() is None, process.communicate()
        if path.exists() and draft.exists():
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            if draft.exists() and draft.stat().st_size:
                break
            process.send_signal(signal.SIGCONT)
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert draft.exists()
    assert_same_run(sd.solve(problem, checkpoint=path, resume=True, **OPTIONS), uninterrupted)


def test_an_existing_checkpoint_is_not_overwritten(problem, tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)
    with pytest.raises(FileExistsError, match="resume=True"):
        sd.solve(problem, 1.0, checkpoint=path)


@pytest.mark.parametrize(
    ("make", "difference"),
    [
        (lambda d: restartable.problem(d, viscosity=2.0), "viscosity"),
        (lambda d: restartable.problem(d, conductivity=0.2), "conductivity"),
        (lambda d: restartable.problem(d, source=1.0), "source"),
        (lambda d: channel(d, conductivity=0.1), "boundary values"),
        (lambda d: restartable.problem(examples.unit_boxes(3)), "the mesh"),
    ],
)
def test_another_problem_is_refused(problem, make, difference, tmp_path):
    sd.solve(problem, 0.5, checkpoint=tmp_path / "run.h5")
    for path in (VERSION_1, tmp_path / "run.h5"):
        with pytest.raises(ValueError, match=f"another problem: it differs in {difference}"):
            sd.solve(make(problem.domain), 1.0, resume=path)


def test_damaged_newer_foreign_and_missing_files_are_refused(problem, tmp_path):
    def refused(error, message):
        with pytest.raises(error, match=message):
            sd.solve(problem, 1.0, resume=path)

    path = tmp_path / "run.h5"
    refused(FileNotFoundError, "no checkpoint")
    path.write_bytes(VERSION_1.read_bytes()[:-100])
    refused(ValueError, "cut short")
    shutil.copyfile(VERSION_1, path)
    with h5py.File(path, "r+") as file:
        file["stokes_darcy"].attrs["format_version"] = 99
    refused(ValueError, "version 99, newer.*Upgrade")
    h5py.File(path, "w").close()
    refused(ValueError, "not a checkpoint")
