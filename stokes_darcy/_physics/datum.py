"""The datum: the elevation from which a run measures heads.

Adding a constant to every head, and g times it to every pressure, changes no flow. A run takes
that constant out of the data before it solves, so that it spends no digits and no tolerance on it.
"""

import math
from typing import Any

import firedrake as fd

from .._inputs.reader import compiling, depends_on_place, depends_on_time, is_zero
from .model import Model


def find_datum(model: Model, steady: bool) -> float:
    """Find the reference head: the open water's mean level, or else the given or initial heads'."""
    heads = [
        (b.name, b.water_level(model), model.ds(b)(degree=1), b.patches)
        for b in model.tied("fluid") or model.tied("porous")
    ]
    if not heads and not steady:
        everywhere: Any = model.layout.regions_on("porous")
        measure = fd.dx(model.domain.porous_mesh, degree=1)
        heads = [("initial_head", model.initial["head"], measure, everywhere)]

    size, mean = sum(part.size for *_, parts in heads for part in parts), 0.0
    if all(is_zero(head) for _, head, _, _ in heads):
        return 0.0
    offset = fd.Constant(0.0)
    for _ in range(2):  # the second pass recovers what the first lost to rounding
        for name, head, measure, _ in heads:
            with compiling(name):
                mean += float(fd.assemble((head - offset) * measure)) / size
        offset.assign(mean)
    return mean if math.isfinite(mean) else 0.0


def rounding_drives_flow(model: Model) -> bool:
    """Tell whether the pressure's rounding error varies in both space and time."""
    open_water = [boundary.inputs for boundary in model.open_boundaries]
    varying = [value for pair in open_water for value in pair if depends_on_time(value)]
    alike = all(pair == open_water[0] for pair in open_water)
    return bool(varying) and (not alike or any(map(depends_on_place, varying)))
