import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Firedrake is imported late: MPI started here would leak its settings into pytest's workers.


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def boxes():
    from stokes_darcy.experiments import examples

    return examples.unit_boxes(4)


@pytest.fixture(scope="session")
def smooth():
    from stokes_darcy.experiments import examples

    return examples.section_5_2(4)


@pytest.fixture
def calls():
    """How often PETSc has logged an event since the test began."""
    import firedrake as fd

    fd.PETSc.Log.begin()
    names = ["MatCholFctrNum", "MatCholFctrSym", "firedrake.tsfc_interface.compile_form"]
    count = lambda name: fd.PETSc.Log.Event(name).getPerfInfo()["count"]  # noqa: E731
    before = {name: count(name) for name in names}
    return lambda name: count(name) - before[name]
