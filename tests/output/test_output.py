"""Probes, pictures, ParaView files and progress bars."""

import time
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import channel, modelled_river
from PIL import Image

import stokes_darcy as sd


def written_times(index):
    return [float(entry.get("timestep")) for entry in ElementTree.parse(index).iter("DataSet")]


def test_probes_follow_the_exact_solution(smooth):
    result = sd.solve(smooth, 1.0, steps=0.1, probes={"well": (0.5, 0.5), "river": (0.5, 1.5)})
    probes = result.probes
    assert probes["well", "head"].tolist() == pytest.approx(
        (2 - np.pi) / 2 * np.cos(probes.index), rel=0.01
    )
    assert probes["river", "velocity_x"].tolist() == pytest.approx(
        1.5625 * np.cos(probes.index), rel=0.01
    )
    assert "pressure" not in probes["well"]
    assert result.at([[5, 5]]).isna().all(axis=None)


@pytest.mark.parametrize(
    "options", [dict(), dict(log=True), dict(field="head", streamlines=0)], ids=str
)
def test_plot_covers_both_regions(boxes, options):
    axes = sd.plot(sd.solve_steady(channel(boxes, conductivity=1e-3)), **options)
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([0, 0, 1, 2])


def test_paraview_files_appear_as_the_run_goes(smooth, tmp_path):
    for result in sd.Stepper(smooth, 1.0, output=tmp_path, output_times=[0, 0.3, 1.0]):
        assert written_times(tmp_path / "porous.pvd") == [
            t for t in (0, 0.3, 1.0) if t <= result.time
        ]
    assert b'Name="darcy_velocity"' in (tmp_path / "porous" / "porous_2.vtu").read_bytes()
    assert b'Name="pressure"' in (tmp_path / "fluid" / "fluid_2.vtu").read_bytes()


def test_earlier_output_is_kept(smooth, tmp_path):
    for step in (0.5, 1.0):
        sd.solve(smooth, 1.0, steps=step, output=tmp_path)
    assert written_times(tmp_path / "fluid.pvd") == [0, 1]
    assert written_times(tmp_path / "previous-1" / "fluid.pvd") == [0, 0.5, 1]


def test_a_resumed_run_continues_the_output_without_repeats(smooth, tmp_path):
    stepper = sd.Stepper(smooth, 1.0, steps=0.25, output=tmp_path)
    next(stepper), stepper.save(tmp_path / "run.h5"), next(stepper)
    sd.solve(smooth, 1.0, steps=0.25, output=tmp_path, resume=tmp_path / "run.h5")
    assert written_times(tmp_path / "fluid.pvd") == [0, 0.25, 0.5, 0.75, 1]


def test_progress_bar_is_quiet_when_piped(smooth, capsys):
    def slowly(m, t):
        time.sleep(3.1 * (m == 0))  # the bar appears after 3 s
        return 0.25

    sd.solve(smooth, 1.0, steps=slowly)
    assert capsys.readouterr() == ("", "")
    sd.solve(smooth, 1.0, steps=0.5, progress=True)
    assert "of 1 |" in capsys.readouterr().err


def test_a_long_section_states_its_exaggeration_and_a_run_is_animated(tmp_path):
    run = sd.Stepper(modelled_river(), 7200.0, steps=900.0, output_times=[1800, 3600, 7200])
    result = sd.animate(run, tmp_path / "run.gif", field="head")
    assert result.time == 7200 and Image.open(tmp_path / "run.gif").n_frames == 3
    for axes in (sd.plot(result), result.problem.domain.plot()):
        assert axes.get_aspect() == 5 and "exaggeration 5×" in axes.get_ylabel()
    assert sd.plot(result, exaggeration=1).get_ylabel() == "y"
    sd.animate(sd.Stepper(modelled_river(), 7200.0, steps=900.0), tmp_path / "run.gif", frames=4)
    assert Image.open(tmp_path / "run.gif").n_frames == 4


def test_the_tables_of_successive_results_share_their_rows(smooth):
    """So reading one at each step does not cost the whole table each time."""
    *_, before, last = sd.Stepper(smooth, 1.0, steps=1 / 22, probes={"well": (0.5, 0.5)})
    earlier, later = (result.probes["well", "head"] for result in (before, last))
    assert earlier.tolist() == later.tolist()[:-1]
    assert np.shares_memory(earlier.to_numpy(), later.to_numpy())
