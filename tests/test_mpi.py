"""One, two and three ranks agree."""

import json
import math
import re
from contextlib import suppress
from functools import cache
from itertools import dropwhile
from subprocess import TimeoutExpired

import on_ranks
import pytest
from helpers import finish, start_python
from on_ranks import CASES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@cache
def serial(case, folder):
    return CASES[case](folder)


@cache
def launch(ranks, folder):
    """What the job printed, by case. A case that fails ends its job, and another takes the rest."""
    # Each count of ranks resumes the checkpoints of the count before it.
    if ranks > 2:
        launch(ranks - 1, folder)
    for case in ("resumed", "own", "carried", "reacting", "reduced-direct", "reduced-fieldsplit"):
        with suppress(Exception):
            serial(case, folder)

    left, printed = list(CASES), {}
    while left:
        job = start_python("-m", "mpi4py", on_ranks.__file__, folder, *left, ranks=ranks)
        try:
            printed |= dict.fromkeys(left, "".join(finish(job)))
        except TimeoutExpired as error:
            printed |= dict.fromkeys(left, str(error))
        left = list(dropwhile(lambda case: (folder / f"{case}-{ranks}.json").exists(), left))[1:]
    return printed


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:the .* box is only")
def test_one_rank(case, folder):
    """This also compiles the kernels, for which all ranks but one would wait."""
    assert all(map(math.isfinite, serial(case, folder)))


@pytest.mark.alone  # since this is the test that waits for the job
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.filterwarnings("ignore:the .* box is only")
def test_a_job_shows_one_progress_bar(ranks, folder):
    assert launch(ranks, folder)["paper"].count("t = 0 of 0.3") == 1


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.filterwarnings("ignore:the .* box is only")
def test_more_ranks_agree_with_one(ranks, case, folder):
    printed = launch(ranks, folder)[case]
    assert (found := folder / f"{case}-{ranks}.json").exists(), printed
    iterative = "fieldsplit" in case or case == "paper"
    # In map coordinates, water's slow velocity keeps fewer digits.
    slow = "modelled", "reduced", "eddy", "refined", "carried", "logged", "periodic", "unconfined"
    share = 1e-3 if iterative else 1e-5 if case.startswith(slow) else 1e-7
    assert json.loads(found.read_text()) == pytest.approx(serial(case, folder), rel=share, abs=1e-7)


def test_set_ups_of_the_solver_leave_no_matrices_behind(folder):
    for rank in (0, 1):
        counts = re.findall(rf"Rank {rank}:: Total entries: (\d+)", launch(2, folder)["dropped"])
        before, after = map(int, counts)
        assert after - before < 50
