"""Warning of an input that falls between the points at which the mesh samples it."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Condition, Division, Exp, MathFunction, MaxValue, MinValue, Power
from ufl.corealg.traversal import unique_post_traversal

from .._inputs.reader import compiling
from .._inputs.series import Clock
from .._support.errors import warn
from .model import Model

_SHARP = (Condition, MathFunction, MaxValue, MinValue, Power)
_MOST_PARTS = 24  # of an input, in one kernel: more would take seconds to compile
# The share by which the whole input may be off, and one of its features. Both are judgements,
# which tests/physics/test_inputs.py tries from both sides.
_MISSED, _MISSED_PART = 0.04, 0.5


def check_visible(model: Model) -> None:
    """Compare what assembly sees of each input's shape in space with what a finer rule sees."""
    usual = model.quadrature_degree
    fluid, porous = fd.dx(model.domain.fluid_mesh), fd.dx(model.domain.porous_mesh)
    data = [("force", model.force, fluid, None), ("source", model.source, porous, None)]
    for boundary in model.boundaries:
        nodes, measure = model.spaces.get(boundary.prescribes or ""), model.ds(boundary)
        data += [(boundary.name, value, measure, nodes) for value in boundary.inputs]
    cells = sum(region.cells for region in model.layout.regions)
    for name, value, measure, nodes in data:
        with compiling(name):
            parts = _spatial_parts(value)
            if parts and _is_missed(
                parts, measure, nodes, usual, usual + (15 if cells < 200_000 else 4)
            ):
                warn(
                    f"the mesh is too coarse to see {name}: some of it falls between the points "
                    "at which it is sampled, so its total is wrong. Refine the mesh there, spread "
                    "it over a few cells, or give it a region or a boundary of its own. A "
                    "feature that lies outside the region looks the same"
                )


def _spatial_parts(value: Any) -> dict[Any, float]:
    """The scalars within `value` that depend on x alone, each with the share it may be off by.

    They are the largest such parts, and the conditions and exponentials within those, which a
    background would otherwise hide.
    """
    is_fixed: dict[Any, bool] = {}  # free of t, and of what lives on the mesh already
    is_placed: dict[Any, bool] = {}  # depends on x
    is_sharp: dict[Any, bool] = {}  # and not as a polynomial
    parts = {}
    foreign = (Clock, ufl.Coefficient, ufl.classes.GeometricFacetQuantity)
    for node in unique_post_traversal(value):
        operands = node.ufl_operands
        is_fixed[node] = not isinstance(node, foreign) and all(is_fixed[o] for o in operands)
        is_placed[node] = isinstance(node, ufl.SpatialCoordinate) or any(
            is_placed[o] for o in operands
        )
        bends = isinstance(node, _SHARP) or (isinstance(node, Division) and is_placed[operands[1]])
        bends &= not (isinstance(node, Power) and isinstance(operands[1], ufl.classes.IntValue))
        is_sharp[node] = (bends and is_placed[node]) or any(is_sharp[o] for o in operands)
        for operand in operands:
            is_feature = isinstance(operand, Condition | Exp) and not isinstance(node, Condition)
            if is_fixed[operand] and is_sharp[operand] and (is_feature or not is_fixed[node]):
                parts[operand] = _MISSED_PART if is_fixed[node] else _MISSED
    if is_fixed[value] and is_sharp[value]:
        parts[value] = _MISSED
    scalars = {}
    for part, share in reversed(parts.items()):
        if isinstance(part, Condition):
            scalars[ufl.conditional(part, 1.0, 0.0)] = share
            scalars[ufl.conditional(part, 0.0, 1.0)] = _MISSED_PART
        elif not part.ufl_free_indices:
            scalars |= {part[i] if i else part: share for i in np.ndindex(part.ufl_shape)}
    kept = [item for item in scalars.items() if not isinstance(item[0], ufl.classes.ConstantValue)]
    return dict(kept[:_MOST_PARTS])


def _is_missed(parts: dict[Any, float], measure: Any, nodes: Any, usual: int, fine: int) -> bool:
    mesh, exact = measure.ufl_domain(), ufl.as_vector(list(parts))
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2 * len(parts)))

    def totals(values: Any, degree: int) -> np.ndarray:
        """The integrals, and those of the absolute values."""
        both = ufl.as_vector([*values, *map(abs, values)])
        by_cell = fd.assemble(ufl.inner(both, test) * measure(degree=degree)).dat.data_ro
        return mesh.comm.allreduce(by_cell.sum(axis=0)).reshape(2, -1)

    sampled = exact
    if nodes is not None:
        degree = nodes.ufl_element().embedded_subdegree
        space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=len(parts))
        sampled = fd.Function(space).interpolate(exact)
    (seen, _), (true, size) = totals(sampled, usual), totals(exact, fine)
    # What no point of the finer rule sees is taken as missed too, if it is a feature of a load.
    unseen = (size == 0) & _could_hide(parts, measure)
    return bool((unseen | (np.abs(seen - true) > np.array(list(parts.values())) * size)).any())


def _could_hide(parts: dict[Any, float], measure: Any) -> np.ndarray:
    """A condition or an exponential may be meant for other boundaries, or lie beyond one."""
    if measure.integral_type() == "cell":
        return np.ones(len(parts), dtype=bool)
    return np.array([share == _MISSED for share in parts.values()])
