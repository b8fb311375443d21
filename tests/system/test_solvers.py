"""The presets, the user's options, and the reuse of work across steps."""

import gc
import tracemalloc
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_flow, distance, modelled_river, run_python
from pyop2 import op2

import stokes_darcy as sd
from stokes_darcy.experiments import adaptive_tables, examples, iterations

FRESH = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture(scope="module")
def problem():
    return examples.section_5_2(12)


@pytest.mark.parametrize("coupling", ["coupled", "partitioned"])
def test_fieldsplit_takes_the_same_steps_as_direct(problem, coupling):
    direct, split = (
        sd.solve(problem, 1.0, scheme=sd.ThetaScheme(coupling=coupling), solver_parameters=name)
        for name in ("direct", "fieldsplit")
    )
    assert_same_flow(split, direct, 1e-6)
    assert split.history["estimate"].tolist() == pytest.approx(
        direct.history["estimate"].tolist(), rel=0.02
    )
    assert 1 < split.history["iterations"][5:].mean() < 12


@pytest.mark.parametrize("table", [2, 3])
def test_reusing_a_factorisation_costs_no_digits(table):
    reused, fresh = (
        adaptive_tables.run(table, 1e-5, 12, solver_parameters=s) for s in ("direct", FRESH)
    )
    for name in ("steps", "velocity", "pressure", "head"):
        assert reused[name] == pytest.approx(fresh[name], rel=1e-5)


def test_constant_steps_factorise_once_and_compile_nothing(problem, calls):
    stepper = sd.Stepper(problem, 1.0, steps=0.01, start="exact")
    next(stepper), next(stepper)
    compiled = calls("firedrake.tsfc_interface.compile_form")
    *_, result = stepper
    assert calls("MatCholFctrNum") == 1
    assert calls("firedrake.tsfc_interface.compile_form") == compiled > 0
    assert set(result.history["iterations"][1:]) == {1}


def test_steps_that_drift_far_keep_their_factorisation_while_it_serves(problem, calls):
    options = dict(steps=0.004 * 1.03 ** np.arange(60), start="exact")
    kept = sd.solve(problem, 0.65, solver_parameters_extra={"ksp_rtol": 1e-8}, **options)
    assert calls("MatCholFctrNum") == 1
    assert_same_flow(kept, sd.solve(problem, 0.65, solver_parameters=FRESH, **options), 1e-6)


def test_changing_steps_rarely_factorise(problem, calls):
    result = sd.solve(
        problem,
        1.0,
        scheme=adaptive_tables.SCHEMES[3],
        steps=sd.PaperController(1e-6),
        start="exact",
    )
    assert calls("MatCholFctrSym") == 1
    assert calls("MatCholFctrNum") < len(result.history) / 10


@pytest.mark.parametrize("coupling", ["coupled", "partitioned"])
def test_iterations_are_bounded_in_h_and_k(coupling):
    for domain in map(examples.unit_boxes, (16, 48)):
        assert all(10 < iterations.from_zero_guess(domain, k, coupling) <= 50 for k in (1e-6, 1.0))


@pytest.mark.parametrize(("viscosity", "medium"), [(1, 1e-6), (1e-6, 1e-6), (1e-6, 1)])
def test_iterations_are_bounded_in_the_parameters(viscosity, medium):
    parameters = dict(viscosity=viscosity, conductivity=medium, storativity=medium)
    assert iterations.from_zero_guess(examples.unit_boxes(16), 0.01, **parameters) <= 100


@pytest.mark.parametrize("options", [dict(elements="mini"), dict(dim=3)], ids=str)
def test_fieldsplit_on_other_elements(options):
    problem = examples.travelling_pulse(3, **options)
    direct, split = (
        sd.solve_steady(problem, solver_parameters=name) for name in ("direct", "fieldsplit")
    )
    assert_same_flow(split, direct, 1e-5)


@pytest.mark.parametrize(
    ("options", "is_amf"),
    [
        ({}, True),
        ({"method": "steps"}, False),
        ({"solver_parameters_extra": {"mat_mumps_icntl_7": 5}}, False),
    ],
)
def test_few_solves_get_the_quick_ordering(options, is_amf):
    run = sd.Stepper(examples.section_5_2(12), 1.0, **options)
    next(run), next(run)
    solver = run._system.solver
    assert (solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(7) == 2) == is_amf
    assert solver.ksp.getOperators()[1].getValuesCSR()[2].all() == is_amf  # no stored zeros


def test_a_users_own_nested_fieldsplit(problem):
    split = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_0_fields": "0,1",
        "pc_fieldsplit_1_fields": "2",
    }
    options = {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-10,
        "fieldsplit_0": FRESH,
        "fieldsplit_1": FRESH,
        **split,
    }
    ours, direct = (
        sd.solve(problem, 0.1, steps=0.02, solver_parameters=s) for s in (options, "direct")
    )
    assert_same_flow(ours, direct, 1e-6)


def test_a_failed_solve_names_the_time_and_the_step(problem):
    with pytest.raises(
        sd.SolveError, match="t = 0, with a step of 0.1: .*DIVERGED_(MAX_IT|ITS) after 2 "
    ):
        sd.solve(
            problem,
            1.0,
            steps=0.1,
            solver_parameters="fieldsplit",
            solver_parameters_extra={"ksp_max_it": 2},
        )


def test_the_command_line_overrides_a_preset_and_the_paper_is_cited():
    script = (
        "import stokes_darcy as sd; from stokes_darcy.experiments.examples import section_5_2;"
        "sd.solve_steady(section_5_2(4), solver_parameters='fieldsplit', options_prefix='flow')"
    )
    out, _ = run_python("-c", script, "-flow_ksp_type", "gcr", "-flow_ksp_view", "-citations")
    assert "type: gcr" in out
    assert "2204.13881" in out


def test_memory_grows_by_the_history_alone(problem):
    stepper = sd.Stepper(problem, 1.0, steps=lambda m, t: 1e-3 * (1 + m % 3 / 4))
    tracemalloc.start()
    sizes = []
    for m, _ in zip(range(201), stepper, strict=False):
        if m % 100 == 0:
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    one_state = 8 * problem.space.dim()
    assert (sizes[2] - sizes[1]) / 100 < one_state / 4


def test_a_run_keeps_none_of_the_matrices_that_it_was_assembled_in(problem):
    def matrices():
        gc.collect()
        return [found for found in gc.get_objects() if type(found) is op2.Mat]

    before = matrices()
    stepper = sd.Stepper(problem, 1.0, steps=0.5)
    next(stepper)
    assert [mat for mat in matrices() if not any(mat is other for other in before)] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "preonly", "pc_typ": "lu"}, "never used the solver options 'pc_typ'"),
        ({"ksp_type": "preonly", "pc_type": "none"}, "true residual"),
        ({"ksp_convergence_test": "skip", "ksp_max_it": 3, "pc_type": "none"}, "true residual"),
    ],
)
def test_a_wrong_solution_is_an_error_whatever_petsc_says(smooth, options, message):
    with pytest.raises(sd.SolveError, match=message):
        sd.solve(smooth, 0.1, steps=0.1, solver_parameters=options)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky"},
        {"pc_type": "lu", "ksp_initial_guess_nonzero": True},
    ],
)
def test_the_commonest_options_give_the_default_answer(smooth, options):
    result = sd.solve_steady(smooth, solver_parameters=options)
    assert_same_flow(result, sd.solve_steady(smooth), 1e-8)


def test_petscs_own_factorisation_ends(smooth):
    own = FRESH | {"pc_factor_mat_solver_type": "petsc"}
    try:
        assert_same_flow(
            sd.solve_steady(smooth, solver_parameters=own), sd.solve_steady(smooth), 1e-6
        )
    except sd.SolveError as error:  # it does not pivot, so this depends on its ordering
        assert "mumps" in str(error)


@pytest.mark.parametrize(
    ("coupling", "extra", "message"),
    [
        ("coupled", {"mat_mumps_icntl_14": -90}, "Raise mat_mumps_icntl_14"),
        ("partitioned", {"fieldsplit_0_mat_mumps_icntl_14": -90}, "Raise fieldsplit_0_mat_mumps"),
        ("coupled", {"mat_mumps_icntl_23": 1}, "mat_mumps_icntl_23 allows"),
        (
            "coupled",
            {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
            r"failed \(\w+Error.*assembled matrix",
        ),
    ],
)
def test_a_failure_names_its_own_cause(problem, coupling, extra, message):
    scheme = sd.ThetaScheme(coupling=coupling)
    with pytest.raises(sd.SolveError, match=message) as caught:
        sd.solve(problem, 0.3, steps=0.1, scheme=scheme, solver_parameters_extra=extra)
    assert "singular" not in str(caught.value) and ".c:" not in str(caught.value)


def test_a_method_for_definite_matrices_is_named(problem):
    with pytest.raises(sd.SolveError, match='"minres" may not suit'):
        sd.solve_steady(problem, solver_parameters_extra={"ksp_type": "minres"})


def test_loose_tolerances_do_not_return_the_guess(smooth):
    loose = {"ksp_atol": 1e9, "ksp_rtol": 0.9}
    result = sd.solve_steady(smooth, solver_parameters="fieldsplit", solver_parameters_extra=loose)
    assert_same_flow(result, sd.solve_steady(smooth), 1e-6)


@pytest.mark.parametrize("coupling", ["coupled", "partitioned"])
def test_an_option_that_petsc_never_used_is_named_once(smooth, coupling):
    used = "mat_mumps_icntl_14" if coupling == "coupled" else "fieldsplit_0_mat_mumps_icntl_14"
    options = dict(steps=0.1, scheme=sd.ThetaScheme(coupling=coupling))
    with pytest.warns(match="never used the solver options 'ksp_rtoll':") as said:
        sd.solve(smooth, 0.3, solver_parameters_extra={"ksp_rtoll": 1, used: 50}, **options)
    assert len(said) == 1


@pytest.mark.filterwarnings("ignore:the fluid box")
def test_an_outlet_one_facet_wide():
    domain = sd.Domain.boxes(fluid=((0, 1), (1, 1.25)), porous=((0, 0.75), (0, 1)), n=4)
    boundaries = {"porous_bottom": sd.Flux(-1), "fluid_right": sd.Traction()}
    problem = sd.Problem(domain, elements="mini", boundaries=boundaries)
    with pytest.raises(ValueError, match="singular.*'fluid_right'.*one facet wide"):
        sd.solve_steady(problem)
    with pytest.warns(match="no water can pass the Traction on 'fluid_right'"):
        sd.solve(problem, 0.1, steps=0.1)


def test_a_direct_solver_is_not_told_to_be_direct(boxes):
    unattainable = {"ksp_max_it": 1, "ksp_rtol": 1e-300}
    cancel = lambda trial, test: -fd.div(trial[0]) * test[1] * boxes.dx("fluid")  # noqa: E731
    for terms, extra in ((None, unattainable), (cancel, None)):
        problem = sd.Problem(boxes, source=1, terms=terms, boundaries={"porous": sd.Head(0)})
        with pytest.raises((sd.SolveError, ValueError), match="singular") as caught:
            sd.solve_steady(problem, solver_parameters_extra=extra)
        assert "direct" not in str(caught.value)


def test_fieldsplit_finds_the_velocity_over_a_clogged_bed():
    problem = modelled_river()
    split, direct = (
        sd.solve(problem, 1800.0, steps=600.0, solver_parameters=preset)
        for preset in ("fieldsplit", "direct")
    )
    assert distance(split, direct, "velocity") < 1e-4


@pytest.mark.parametrize("ratio, dim", [(5, 2), (100, 2), (100, 3)])
def test_fieldsplit_converges_on_long_cells(ratio, dim):
    """The fluid's cells are three times as thin again."""
    plan, n = [(0, 8 * ratio), (0, 4 * ratio)][: dim - 1], [8, 4][: dim - 1]
    domain = sd.Domain.boxes((*plan, (0, 1)), (*plan, (-6, 0)), n=(*n, (3, 6)))
    boundaries = {"fluid_left": sd.Discharge(-1e-4), "fluid_right": sd.Pressure(0)}
    boundaries |= {"fluid_top": sd.Slip(), "porous_bottom": sd.Leakage(-1e-2, 1e-7)}
    water = dict(viscosity=1e-6, gravity=9.81, conductivity=1e-4, storativity=1e-4)
    problem = sd.Problem(domain, boundaries=boundaries, **water)
    split = dict(solver_parameters="fieldsplit", solver_parameters_extra={"ksp_max_it": 150})
    for run in (sd.solve_steady, partial(sd.solve, t_end=3600, steps=3600)):
        ours, direct = (run(problem, **options).fluxes.iloc[-1] for options in (split, {}))
        assert ours["exchange"] == pytest.approx(direct["exchange"], rel=1e-5)
