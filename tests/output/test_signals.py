"""Ctrl-C and SIGTERM leave a checkpoint, and the user's handlers as they were."""

import os
import signal
import subprocess

import pytest
from helpers import ROOT, assert_same_flow, channel, environment

import stokes_darcy as sd

SIGNALS = [signal.SIGINT, signal.SIGTERM]


@pytest.fixture
def handlers():
    before = [signal.getsignal(number) for number in SIGNALS]
    yield
    for number, handler in zip(SIGNALS, before, strict=True):
        signal.signal(number, handler)


@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize("own", [False, True], ids=["default handler, as Gmsh sets it", "own"])
def test_a_signal_in_the_body_of_the_users_loop(boxes, tmp_path, handlers, number, own):
    heard, options = [], dict(t_end=1.0, steps=0.1, checkpoint=tmp_path / "run.h5")
    handler = (lambda number, _: heard.append(number)) if own else signal.SIG_DFL
    signal.signal(number, handler)
    with pytest.raises(sd.Interrupted) as caught:
        for result in sd.Stepper(channel(boxes), **options):
            if result.time > 0.25:
                signal.raise_signal(number)
    assert caught.value.result.time == pytest.approx(0.3)
    assert signal.getsignal(number) is handler and heard == [number] * own
    resumed = sd.solve(channel(boxes), resume=True, **options)
    assert_same_flow(resumed, sd.solve(channel(boxes), 1.0, steps=0.1), 1e-10)


def test_handlers_are_put_back_after_a_break_an_error_and_the_end(boxes, handlers):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, print)
    stepper = sd.Stepper(channel(boxes), 1.0, steps=0.1)
    for _ in stepper:
        signal.raise_signal(signal.SIGINT)  # ignored, as the user asked
        break
    with pytest.raises(ZeroDivisionError):
        for result in stepper:
            result.time / 0
    next(stepper), list(stepper)
    assert [signal.getsignal(number) for number in SIGNALS] == [signal.SIG_IGN, print]


@pytest.mark.parametrize(
    ("command", "number"),
    [("python", signal.SIGTERM), ("mpi 2", signal.SIGINT), ("mpi 2", signal.SIGTERM)],
)
def test_a_job_that_is_stopped_from_outside(tmp_path, command, number):
    script = """
import stokes_darcy as sd
from stokes_darcy.experiments.examples import storm
problem = storm(4)
for m, _ in enumerate(sd.Stepper(problem, 1.0, steps=1e-7, checkpoint="run.h5")):
    if m == 0 and problem.domain.comm.rank == 0:
        print("running", flush=True)
"""
    process = subprocess.Popen(
        [ROOT / "run", *command.split(), "-c", script],
        cwd=tmp_path,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert process.stdout.readline()
        os.killpg(process.pid, number)  # as a terminal does
        status = process.wait(300)
    finally:
        process.kill()
    assert status != 0 and (command != "python" or status == 143)
    assert sd.load_domain(tmp_path / "run.h5").dim == 2


def test_two_runs_in_step_leave_the_handlers_as_they_were(boxes, handlers):
    signal.signal(signal.SIGTERM, print)
    pairs = zip(*(sd.Stepper(channel(boxes), 0.2, steps=0.1) for _ in range(2)), strict=True)
    assert len(list(pairs)) == 2 and signal.getsignal(signal.SIGTERM) is print
