"""A full disk, a damaged file and a lack of memory."""

import resource
from contextlib import contextmanager

import h5py
import pytest
from helpers import assert_same_flow, channel, run_python

import stokes_darcy as sd


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("steps", [0.1, sd.Adaptive()], ids=["steps", "reduced"])
def test_a_checkpoint_that_does_not_fit(boxes, tmp_path, steps):
    problem, options = channel(boxes), dict(steps=steps, checkpoint=tmp_path / "run.h5")
    sd.solve(problem, 0.2, **options)
    older, stepper = (
        options["checkpoint"].read_bytes(),
        sd.Stepper(problem, 0.4, resume=True, **options),
    )
    with files_up_to(len(older) // 2), pytest.raises(OSError, match="run.h5.*Free some") as caught:
        list(stepper)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [older]
    assert caught.value.result.time == 0.4
    assert_same_flow(caught.value.result, sd.solve(problem, 0.4, resume=True, **options), 1e-4)


@pytest.mark.parametrize("side", ["fluid", "porous"])
def test_a_resume_restores_the_frame_that_did_not_fit(boxes, tmp_path, side):
    options = dict(output_times=[0.1, 0.2, 0.3, 0.4], output=tmp_path, checkpoint=tmp_path / "a.h5")
    (full := tmp_path / side / f"{side}_1.vtu").parent.mkdir()
    stepper = sd.Stepper(channel(boxes), 0.4, **options)
    full.parent.mkdir(exist_ok=True), full.symlink_to("/dev/full")
    with pytest.raises(OSError, match=f"frame at t = 0.2 of .*{side}.pvd") as caught:
        list(stepper)
    assert caught.value.result.time == 0.2
    full.unlink()
    sd.solve(channel(boxes), 0.4, resume=True, **options)
    for name in ("fluid", "porous"):
        assert (tmp_path / f"{name}.pvd").read_text().count("<DataSet") == 4
        assert [path.stat().st_size > 1000 for path in (tmp_path / name).iterdir()] == [True] * 4


@pytest.mark.parametrize("ending", ["head/head", "velocity/velocity", "water/1", "mesh/vertices"])
def test_a_damaged_part_is_found(boxes, tmp_path, ending):
    sd.solve(channel(boxes), 0.2, steps=0.1, checkpoint=(path := tmp_path / "run.h5"))
    with h5py.File(path, "r+") as file:
        part = file[file.visit(lambda name: name if name.endswith(ending) else None)]
        values = part[()]
        values.flat[-1] += 1e-9
        part[...] = values
    with pytest.raises(ValueError, match=f"damaged.*{ending}.*checksum"):
        sd.solve(channel(boxes), 0.4, resume=path)


def test_a_lack_of_memory_is_called_that():
    script = """
import resource, stokes_darcy as sd
from stokes_darcy.experiments.examples import unit_boxes
boundaries = {"porous_bottom": sd.Head(1), "fluid_top": sd.Traction()}
stepper = sd.Stepper(sd.Problem(unit_boxes(8, 3), boundaries=boundaries), 1.0, steps=0.5)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 100 * 2**20, -1))
try:
    next(stepper)
except sd.SolveError as error:
    print(error)
"""
    assert "the memory ran out" in run_python("-c", script)[0]
