"""Records in time: how they are read, and how a run follows them."""

import io

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import accepted, assert_same_flow
from hypothesis import given
from hypothesis import strategies as st

import stokes_darcy as sd

G, LEVEL, HOUR, DAY = 9.81, 312.4, 3600.0, 86400.0
WATER = dict(viscosity=1e-6, gravity=G, conductivity=1e-4, storativity=1e-4, initial_head=LEVEL)
OMEGA = 2 * np.pi / 44712


@pytest.fixture(scope="module")
def bank():
    return sd.Domain.boxes(((-20, 0), (0, 10)), ((0, 900), (0, 10)), n=((2, 24), 2), grading=10)


def river(domain, stage, **options):
    return sd.Problem(domain, boundaries={"fluid_top": sd.Pressure(G * stage)}, **WATER | options)


@given(st.permutations(range(7)), st.floats(0, 6, allow_subnormal=False))
def test_the_order_and_exact_duplicates_do_not_matter(order, t):
    times = np.array([*order, *order[:2]], dtype=float)
    assert sd.Series(times, times**2)(t) == pytest.approx(np.interp(t, range(7), np.arange(7) ** 2))
    assert sd.Series(times, times**2, kind="previous")(t) == np.floor(t) ** 2


def test_every_kind_of_index_gives_elapsed_seconds():
    dates = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")  # 02:00 twice
    seconds = HOUR * np.arange(6)
    for index in (seconds, dates - dates[0], dates, dates.astype(str), dates.as_unit("s")):
        assert sd.Series(pd.Series(range(6), index)).times.tolist() == seconds.tolist()
    later = sd.Series(pd.Series(range(6), dates), start="2024-10-27 01:00")
    assert later.times[0] == -HOUR and later.seconds("2024-10-27 04:00") == 4 * HOUR
    assert later(dates[3]) == 3 and later.dates(HOUR) == dates[2]
    with pytest.warns(UserWarning, match="begins at 5.*start=0"):
        assert sd.Series([5, 7], [0, 1]).times.tolist() == [0, 2]
    assert sd.Series([5, 7], [0, 1], start=0).times.tolist() == [5, 7]


def test_a_faulty_record_is_named_with_its_place_and_a_remedy(bank):
    def read(text):
        table = pd.read_csv(io.StringIO("date;stage\n" + text), sep=";", index_col=0)
        return sd.Series(table["stage"])

    first = "2024-10-27 01:00;1\n"
    for text, message in [
        ("2024-10-27 02:00;1\n2024-10-27 02:00;2", "duplicates at 2024-10-27 02:00.*tz_localize"),
        ("2024-10-27 02:00;1,5", "'1,5' at 2024-10-27 02:00.*decimal"),
        ("2024-10-27 02:00;\n2024-10-27 03:00;2", "gap.*2024-10-27 02:00.*interpolate"),
        ("27.10.2024 02:00;1", "to_datetime"),
        ("", "at least two"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(first + text)
    with pytest.warns(UserWarning, match="gap from 19 to 40"):
        sd.Series([*range(20), *range(40, 60)], np.zeros(40))
    stage = read(first + "2024-10-27 02:00;2")
    with pytest.raises(ValueError, match="pressure on 'fluid_top'.*2024-10-27 02:00.*by t = 3600"):
        sd.solve(river(bank, stage), DAY)
    with pytest.raises(TypeError, match="a \\* t \\+ b"):
        sd.Problem(bank, source=lambda x, t: stage(t - x[0]))
    other = read("2024-10-27 01:30;0\n2024-10-28 01:00;0")
    with pytest.warns(UserWarning, match="different dates"):
        sd.Stepper(river(bank, stage, source=other), HOUR)


def test_a_long_record_makes_the_same_forms_and_gives_the_flow_of_its_formula(boxes):
    signatures = []

    def run(record):
        def value(t):
            signatures.append(((reading := record(t)) * boxes.dx("fluid")).signature())
            return reading

        boundaries = {"fluid_top": sd.Velocity((value, 0)), "porous_bottom": sd.Head(record)}
        return sd.solve(sd.Problem(boxes, boundaries=boundaries), 1.0, steps=0.1)

    times, formula = np.linspace(0, 1, 10**6), run(lambda t: 2 * t)
    for record in (sd.Series([0, 1], [0, 2]), sd.Series(times, 2 * times)):
        assert_same_flow(run(record), formula, 1e-12)
    assert signatures[0] != signatures[1] == signatures[2]


@pytest.mark.parametrize(
    "interval, noise, digit, kind",
    [
        (900, 0, 0, "linear"),
        (30, 1e-3, 0, "linear"),
        (60, 0, 0.01, "linear"),
        (60, 0, 0, "previous"),
    ],
)
def test_a_gauged_tide_gives_ferris_wave_in_few_solves(bank, interval, noise, digit, kind):
    times = np.arange(0, 62 * HOUR, interval)
    values = 0.5 * np.sin(OMEGA * times) + np.random.default_rng(1).normal(0, noise, len(times))
    values = LEVEL + (digit * np.round(values / digit) if digit else values)
    stage, hours = sd.Series(times, values, kind), HOUR * np.arange(48, 61)
    problem = river(bank, stage, initial_head=stage)
    result = sd.solve(problem, hours[-1], output_times=hours, probes={"well": (60, 5)})
    lag, delay = 60 * np.sqrt(OMEGA / 2), interval / 2 * (kind == "previous")
    ferris = LEVEL + 0.5 * np.exp(-lag) * np.sin(OMEGA * (hours - delay) - lag)
    assert np.abs(result.probes["well", "head"].loc[hours] - ferris).max() < 2e-3
    assert result.history["solves"].sum() < 150


@pytest.mark.filterwarnings("error:the run is crawling")
@pytest.mark.parametrize("scheme", [None, sd.ThetaScheme()])
@pytest.mark.parametrize("shape", ["previous", "linear", "bell", "noisy"])
def test_a_burst_of_one_hour_in_a_dry_year_is_delivered(bank, shape, scheme):
    times = np.arange(0, 365 * DAY + 1, HOUR if shape != "bell" else 300)
    rain = 1e-6 * (times == 200 * DAY)
    if shape == "bell":
        rain = 1e-6 * np.exp(-(((times - 200 * DAY) / 1800) ** 2))
    if shape == "noisy":  # steps land on each sample of it
        rain += np.random.default_rng(0).normal(0, 1e-11, len(times)) * (
            abs(times - 200 * DAY) < (DAY if scheme else np.inf)
        )
    record = sd.Series(times, rain, "previous" if shape == "previous" else "linear")
    boundaries = {"porous_top": sd.Flux(-record), "fluid_top": sd.Pressure(G * LEVEL)}
    problem = sd.Problem(bank, boundaries=boundaries, **WATER)
    result = sd.solve(problem, 365 * DAY, scheme=scheme, steps=sd.Adaptive(1e-4))
    volume = -result.volumes["porous_top"].iloc[-1]
    assert volume == pytest.approx(900 * np.trapezoid(rain, times), rel=5e-3)
    assert len(result.history) < 500 if scheme else result.history["solves"].sum() < 150
    if shape == "linear" and scheme:
        with pytest.warns(UserWarning, match="passes over an event"):
            sd.solve(problem, 365 * DAY, steps=73 * DAY)


@pytest.mark.parametrize("options", [{}, dict(method="steps"), dict(scheme=sd.ThetaScheme())])
def test_each_sample_is_followed(boxes, options):
    times = np.linspace(0, 1, 120)
    head = sd.Series(times, np.sin(6 * times), smooth=True)
    assert head.noise == 0
    problem = sd.Problem(boxes, boundaries={"porous_bottom": sd.Head(head)})
    result = sd.solve(
        problem, times[5], probes={"base": (0.5, 0)}, steps=sd.Adaptive(1e-3), **options
    )
    assert set(times[1:6]) <= set(accepted(result)["t"])
    assert result.probes["base", "head"].loc[times[1:6]].to_numpy() == pytest.approx(
        head(times[1:6])
    )


def test_tables_by_date_and_a_resume_with_a_longer_record(bank, tmp_path):
    dates = pd.date_range("2024-03-30 12:00", periods=49, freq="h", tz="Europe/Berlin")
    gauge = pd.Series(LEVEL + 0.01 * np.minimum(np.arange(49), 5), dates)
    options = dict(steps=HOUR, checkpoint=tmp_path / "run.h5", resume=True)
    sd.solve(river(bank, sd.Series(gauge[:25])), DAY, **options)
    with pytest.raises(ValueError, match="another problem"):
        sd.solve(
            river(bank, sd.Series(gauge.mask(gauge.index == dates[9], 313))), 2 * DAY, **options
        )
    problem = river(bank, sd.Series(gauge))
    resumed, whole = sd.solve(problem, 2 * DAY, **options), sd.solve(problem, 2 * DAY, steps=HOUR)
    assert fd.errornorm(whole.head, resumed.head) < 1e-9
    assert list(resumed.by_date(resumed.exchange).index) == list(dates[1:])
    assert resumed.exchange.to_numpy() == pytest.approx(whole.exchange.to_numpy(), abs=1e-12)
    assert resumed.by_date(resumed.history).index[-1] == dates[-1]


def test_with_inertia_a_noisy_record_takes_a_few_dozen_solves_a_sample(bank):
    times = 900.0 * np.arange(13)
    noise = np.random.default_rng(0).normal(0, 0.004, 13) * (times > 0)
    stage = sd.Series(times, LEVEL + 0.5 * np.sin(OMEGA * times) + noise)
    ours, linear = (
        sd.solve(river(bank, stage, inertia=inertia), times[-1], probes={"well": (30, 5)})
        for inertia in (True, False)
    )
    heads = [result.probes["well", "head"].loc[times[1:]].tolist() for result in (ours, linear)]
    assert heads[0] == pytest.approx(heads[1], abs=5e-5)
    assert ours.history["solves"].sum() < 45 * 12
