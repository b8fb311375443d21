"""Species that react, against a chain of decays, batch reactors along paths, and closed forms."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import Pumping, bank, halving_rates
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import wrightomega
from test_transport import assert_closes, column, profile

import stokes_darcy as sd
from stokes_darcy import transport
from stokes_darcy.transport import Inflow, Tracer

pytestmark = pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
Q, POROSITY = 1e-5, 0.4  # so water crosses the column in 40,000 s
DEPTHS = np.linspace(0.01, 0.99, 99)


@pytest.fixture(scope="module")
def seepage():
    return sd.solve_steady(column(Q, 40))


def solute(inflow=0.0, **options):
    return Tracer(
        capacity={"porous": POROSITY}, boundaries={"fluid_top": Inflow(inflow)}, **options
    )


def in_bed(**rates):
    return {name: {"porous": POROSITY * rate} for name, rate in rates.items()}


def chain(c):
    return in_bed(a=-1e-4 * c["a"], b=1e-4 * c["a"] - 5e-5 * c["b"], c=5e-5 * c["b"])


def bateman(ages):
    rates = np.array([[-1e-4, 0, 0], [1e-4, -5e-5, 0], [0, 5e-5, 0]])
    return np.array([expm(rates * age)[:, 0] for age in ages]).T


def test_a_steady_chain_of_decays_converges_to_batemans_solution():
    errors, species = [], dict(a=solute(1), b=solute(), c=solute())
    for layers in (10, 20, 40):
        out = transport.solve_steady(sd.solve_steady(column(Q, layers)), species, reactions=chain)
        found = np.array([profile(out[name], DEPTHS) for name in "abc"])
        errors.append(np.abs(found - bateman(DEPTHS * POROSITY / Q)).mean())
    assert errors[-1] < 2e-4 and halving_rates(errors) == pytest.approx(2, abs=0.25)
    made = [out[name].budget["reactions"].item() for name in "abc"]
    assert made[0] < 0 < made[2] and sum(made) == pytest.approx(0, abs=1e-12 * made[2])
    for one in out.values():
        assert_closes(one)


def test_a_chain_in_time_with_retardation_and_a_trace_product(seepage):
    """Below the reach of the inflow, the column is a batch reactor."""
    retarded = Tracer(capacity={"porous": 2 * POROSITY})
    species = dict(a=solute(1, initial=1), b=solute(), c=retarded)
    rates = lambda c: chain(c) | in_bed(c=1e-12 * 5e-5 * c["b"])  # noqa: E731
    out = transport.solve(seepage, species, 1e4, reactions=rates, steps=sd.Adaptive(1e-6))
    found = [profile(out[name], [0.9])[0] for name in "abc"]
    assert found == pytest.approx(bateman([1e4])[:, 0] * [1, 1, 0.5e-12], rel=1e-4, abs=0)
    for one in out.values():
        assert_closes(one, 1e-6)


def test_a_linear_rate_is_decay(seepage):
    options = dict(initial=0.5, dispersivity=(0.02, 0.002))
    decaying, plain = solute(1, decay={"porous": 1e-4}, **options), solute(1, **options)
    rate = lambda c: {"porous": -POROSITY * 1e-4 * c}  # noqa: E731
    for run, more in [(transport.solve_steady, {}), (transport.solve, dict(t_end=2e4, steps=1e3))]:
        ours, theirs = run(seepage, plain, reactions=rate, **more), run(seepage, decaying, **more)
        assert fd.errornorm(ours.value, theirs.value) < 1e-7
        assert ours.budget["reactions"].iloc[-1] == pytest.approx(-theirs.budget["decay"].iloc[-1])


@pytest.mark.parametrize("unit", [1e-9, 1e3])
@pytest.mark.parametrize("half", [0.1, 1e-3, 1e-7])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_monod_rate_uses_up_its_substrate(seepage, unit, half, in_time):
    """Along a path, c + K ln c falls linearly, and would reach zero half way down."""
    most, K = fd.Constant(unit * 5e-5), fd.Constant(unit * half)
    rate = lambda c: {"porous": -POROSITY * most * c / (K + c)}  # noqa: E731
    if in_time:
        out = transport.solve(
            seepage, solute(unit, initial=unit), 1e5, reactions=rate, steps=sd.Adaptive(1e-3)
        )
    else:
        out = transport.solve_steady(seepage, solute(unit), reactions=rate)
    exact = half * wrightomega((1 - 2 * DEPTHS) / half - np.log(half))
    assert np.abs(profile(out, DEPTHS) / unit - exact).max() < 0.01
    assert out.value.dat.data_ro.min() >= 0
    assert_closes(out, 1e-5)


@pytest.mark.parametrize("order", ["zero", "half"])
def test_diffusion_against_a_rate_that_leaves_a_dead_core(order):
    """With D c″ = k cⁿ, c is a power of the distance to the depth at which it ends."""
    flow = sd.solve_steady(column(0, 80))
    tracer = Tracer(diffusivity={"fluid": 1e-3, "porous": 1e-9}, boundaries={"fluid_top": 1})
    rate, power = {
        "zero": (lambda c: 8e-9 * c / (1e-8 + c), 2),
        "half": (lambda c: 48e-9 * c**0.5, 4),
    }[order]
    out = transport.solve_steady(flow, tracer, reactions=lambda c: {"porous": -rate(c)})
    assert np.abs(profile(out, DEPTHS) - np.maximum(1 - 2 * DEPTHS, 0) ** power).max() < 2e-3


def test_logistic_growth_finds_the_positive_steady_state():
    """Newton's method alone finds the sine of the linearised equation, which is half negative."""
    tracer = Tracer(diffusivity={"fluid": 1e-3, "porous": 1e-9}, boundaries={"fluid_top": 0.01})
    growth = lambda c: {"porous": 1e-7 * c * (1 - c)}  # noqa: E731
    out = transport.solve_steady(sd.solve_steady(column(0, 40)), tracer, reactions=growth)
    assert profile(out, [0.99]) == pytest.approx(1, abs=1e-3) and out.limited["lowest"].item() > 0


def test_oxygen_inhibits_nitrate_as_in_a_batch_reactor_along_each_path():
    def rates(oxygen, nitrate):
        of_nitrate = 6e-8 * nitrate / (0.01 + nitrate) * 3e-3 / (3e-3 + oxygen)
        return -2e-7 * oxygen / (6e-3 + oxygen), -of_nitrate

    flow, river = sd.solve_steady(Pumping().problem(32)), dict(oxygen=0.25, nitrate=0.1)
    ages = transport.residence_times(flow, POROSITY)["time"]
    accurate = dict(method="LSODA", dense_output=True, rtol=1e-8, atol=1e-12)
    batch = solve_ivp(lambda t, c: rates(*c), (0, ages.max()), [0.25, 0.1], **accurate).sol(ages)
    species = {name: Tracer(boundaries={"fluid": value}) for name, value in river.items()}
    reactions = lambda c: in_bed(**dict(zip(river, rates(*c.values()), strict=True)))  # noqa: E731
    out, inflow = transport.solve_steady(flow, species, reactions=reactions), Pumping().infiltration
    for (name, value), left in zip(river.items(), batch.mean(axis=1), strict=True):
        assert 0.1 < 1 - left / value < 0.98
        assert -out[name].budget["reactions"].item() / inflow == pytest.approx(
            value - left, rel=0.02
        )
        assert out[name].value.dat.data_ro.min() >= 0


def test_a_rate_may_follow_a_temperature_below_zero_and_a_short_switch(seepage):
    def rates(c):
        lit = lambda t: fd.conditional(abs(t - 5000) < 10, 1, 0)  # noqa: E731
        return {"dye": lambda t: -0.05 * lit(t) * fd.exp(0.1 * c["heat"]) * c["dye"]}

    species = {
        "dye": Tracer(initial=1, boundaries={"fluid_top": 1}),
        "heat": solute(-8, initial=-8),
    }
    out = transport.solve(seepage, species, 1e4, reactions=rates)
    assert profile(out["dye"], [0.9]) == pytest.approx(np.exp(-np.exp(-0.8)), rel=2e-3)
    assert profile(out["heat"], [0.9]) == pytest.approx(-8)


@pytest.mark.parametrize("changes", [False, True])
def test_a_run_is_resumed_and_written(tmp_path, changes):
    problem = bank(sd.Series([0, 1e4, 4e4], [0, 0.3, 0.3]))
    steady, probes = sd.solve_steady(problem), {"bed": (50, -5)}
    species = {
        "a": Tracer(initial=1, boundaries={"fluid": 1}),
        "b": Tracer(boundaries={"fluid": Inflow(0)}),
    }

    def run(t_end, k=1e-4, **options):
        flow = sd.Stepper(problem, 4e4, start=steady) if changes else steady
        rates = lambda c: {"a": {"porous": -k * c["a"] ** 2}, "b": {"porous": k * c["a"] ** 2}}  # noqa: E731
        return transport.solve(flow, species, t_end, reactions=rates, probes=probes, **options)

    saved = dict(checkpoint=tmp_path / "run.h5", resume=True, output=tmp_path, output_times=[1e4])
    first, out = run(1e4, **saved), run(3e4, **saved)
    found = [out[name].probes["bed", "value"].iloc[-1] for name in "ab"]
    assert found == pytest.approx([1 / 4, 3 / 4], rel=2e-3)
    pd.testing.assert_frame_equal(out["b"].budget.loc[:1e4], first["b"].budget)
    assert_closes(out["a"], 1e-7)
    assert b'Name="b"' in next((tmp_path / "tracer").glob("*.vtu")).read_bytes()
    with pytest.raises(ValueError, match="differs in its reactions"):
        run(4e4, k=2e-4, **saved)


def test_a_failure_names_the_species_and_loses_nothing(seepage, tmp_path):
    species = dict(calm=solute(1), wild=solute(1, initial=1))
    growth = lambda c: in_bed(calm=-1e-5 * c["calm"], wild=1e-3 * c["wild"] ** 2)  # noqa: E731
    with pytest.raises(sd.SolveError, match="no steady state .* 'wild'.*transport.solve"):
        transport.solve_steady(sd.solve_steady(column(Q, 4)), species, reactions=growth)
    switch = lambda c: in_bed(wild=fd.conditional(c["wild"] > 0.5, -1e-3, 1e-3))  # noqa: E731
    for rates, steps, last in [(growth, 300.0, 300), (switch, sd.Adaptive(1e-3), 250)]:
        path = tmp_path / f"{last}.h5"
        with pytest.raises(sd.SolveError, match="species 'wild'. Check") as caught:
            transport.solve(seepage, species, 3e3, reactions=rates, steps=steps, checkpoint=path)
        assert caught.value.result["calm"].time >= last and path.exists()


def test_a_rate_that_goes_on_when_nothing_is_left_gets_a_warning(seepage):
    with pytest.warns(match="for 'a', .* below zero"):
        out = transport.solve_steady(seepage, {"a": solute(1)}, reactions=lambda c: in_bed(a=-5e-5))
    assert profile(out["a"], [0.75]) == pytest.approx(-0.5, rel=1e-3)


def test_bad_species_and_rates_are_refused(seepage):
    one = {"a": solute(1)}
    for species, rates, message in [
        ({}, None, "empty"),
        ({"a": 1}, None, "the species 'a' must be a Tracer"),
        ({"a": Tracer(boundaries={"nowhere": 1})}, None, "for the species 'a', unknown boundary"),
        (one, {"a": 1}, "must be a function"),
        (one, lambda c: {"b": c["a"]}, r"rates by the species \['a'\]"),
        (one, lambda c: -c["a"], "must return a dictionary"),
        (one, lambda c: {"a": c["b"]}, "asks for 'b'"),
        (one, lambda c: {"a": np.exp(c["a"])}, "Use Firedrake's"),
        (one, lambda c: {"a": {"sand": c["a"]}}, "unknown .* region"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            transport.solve(seepage, species, 1.0, reactions=rates)
    with pytest.raises(ValueError, match="depends on its start"):
        transport.solve_steady(sd.solve_steady(column(0, 4)), Tracer(diffusivity=1, initial=1))
