"""The program that the numbers of the paper's Tables 1-4 imply.

This is an inference: we do not have the authors' code. The options and the first steps were fitted
to Tables 1 and 3. Tables 2 and 4 then follow with no further fitting.
"""

from . import checks
from .controllers import PaperController
from .theta import ThetaScheme

UNFILTERED_FIRST_STEP = 1e-4  # fitted to Table 1
FILTERED_FIRST_STEPS = {1e-3: 0.05, 1e-4: 0.03, 1e-5: 0.005, 1e-6: 0.03}  # fitted to Table 3, by ε


def inferred_settings(
    table: int, tolerance: float, theta: float = 0.3
) -> tuple[ThetaScheme, PaperController]:
    """Return the scheme and the controller that reproduce a row of the paper's Tables 1-4.

    Run them from exact levels. The tables count only the steps that were computed, and leave those
    between the exact levels out of their norm.

    Parameters
    ----------
    table
        1 to 4, for Algorithms 5, 6, 3 and 4. Tables 3 and 4 are filtered, and Tables 2 and 4 are
        partitioned.
    tolerance
        The row's ε. Where no first step was fitted for it, the controller keeps its default.
    theta
        The weight of the old level. The tables have 0.3.

    Returns
    -------
    tuple of ThetaScheme and PaperController
        The last two arguments of `time_steps`.
    """
    checks.choice("table", table, [1, 2, 3, 4])
    is_filtered = table > 2
    scheme = ThetaScheme(
        theta,
        filter=is_filtered,
        coupling="coupled" if table in (1, 3) else "partitioned",
        extrapolation=1 if table == 2 else 2,
        data="paper",
        pressure="multiplier",
    )
    by_row = FILTERED_FIRST_STEPS.get(tolerance, PaperController.first_step)
    controller = PaperController(
        tolerance,
        first_step=by_row if is_filtered else UNFILTERED_FIRST_STEP,
        rejection_safety=0.6 / 0.9,
        estimate="larger",
        last_step="cut",
    )
    return scheme, controller
