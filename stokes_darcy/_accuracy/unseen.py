"""The share of each input that falls between the points at which the mesh samples it."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Condition, Division, Exp, MathFunction, MaxValue, MinValue, Power
from ufl.corealg.traversal import unique_post_traversal

from .._inputs.reader import compiling, contains
from .._inputs.sampled import Sampled, fine_degree, unsampled
from .._inputs.series import Clock
from .._physics.forms import cell_sizes
from .._physics.model import Model
from .._support.parallel import total
from ..core.datatypes import Array

_SHARP = (Condition, MathFunction, MaxValue, MinValue, Power)
_ALONG_AN_EDGE = 199  # the degree of a rule whose points are at most a sixtieth of an edge apart
_MOST_PARTS = 24  # of an input, in one kernel: more would take seconds to compile
# What a feature within an input counts for, beside the whole. It is chosen so that a feature
# that is half missed gets a warning.
_WHOLE, _FEATURE = 1.0, 0.125


class Share(NamedTuple):
    """A part of the relative error: what `cause` adds in each of this rank's `cells` of a side."""

    cause: str
    side: str
    cells: Array
    unplaced: float = 0.0

    @classmethod
    def of_total(cls, comm: Any, cause: str, side: str, misses: Array, sizes: Array) -> "Share":
        """Divide the sum of the `misses`, as a fraction of that of the `sizes`, among the cells."""
        net, gross, size = total(comm, np.array([misses.sum(), np.abs(misses).sum(), sizes.sum()]))
        return cls(
            cause, side, np.abs(misses) * (abs(net) / gross / max(size, abs(net)) if net else 0.0)
        )


def unseen_inputs(model: Model) -> list[Share]:
    """Compare what assembly sees of each input's shape in space with what a finer rule sees."""
    fluid, porous = fd.dx(model.domain.fluid_mesh), fd.dx(model.domain.porous_mesh)
    inputs = [("force", "fluid", model.force, fluid, None)]
    inputs += [("source", "porous", model.source, porous, None)]
    for b in model.boundaries:
        nodes = model.spaces.get(b.prescribes or "")
        inputs += [(b.name, b.side, value, model.ds(b), nodes) for value in b.inputs]
    shares = []
    for name, side, value, measure, nodes in inputs:
        with compiling(name):
            if parts := _spatial_parts(value, in_cells=measure.integral_type() == "cell"):
                shares.append(_worst_part(model, name, side, parts, measure, nodes))
    return shares + _unseen_windows(model)


def _unseen_windows(model: Model) -> list[Share]:
    """Compare what the two rules see of each thin layer's conductance, which a window dominates.

    The ground behind a window limits its flow, so the two count in series. A window that assembly
    misses is about a tenth of a facet wide, and draws its water from about as deep.
    """
    mesh, K, shares = model.domain.porous_mesh, model.conductivity, []
    n, depth = fd.FacetNormal(mesh), fd.CellDiameter(mesh) / 10
    layers = [("bed_resistance", model.bed_resistance, model.interface_tags)]
    layers += [(name, C, b.tags) for b in model.boundaries for name, C in b.materials.items()]
    for name, value, tags in layers:
        measure, weight, ground = fd.ds(tags, domain=mesh), ufl.as_ufl(1), depth / ufl.dot(n, K * n)
        if is_raster := contains(value, Sampled):
            # A raster's true values are known at points inside the cells, so those along it serve.
            cells = fd.FunctionSpace(mesh, "DG", 0)
            areas = fd.assemble(fd.TestFunction(cells) * measure).dat.data_ro
            weight = fd.Function(cells)
            weight.dat.data_wo[:] = areas / cell_sizes(cells)
            measure, ground = fd.dx(mesh), depth / (ufl.tr(K) / len(n) if K.ufl_shape else K)
        layer = 1 / (value + ground) if name == "bed_resistance" else value / (1 + value * ground)
        with compiling(name):
            if is_raster or _spatial_parts(value, in_cells=False):
                shares.append(_worst_part(model, name, "porous", {weight * layer: _WHOLE}, measure))
    return shares


def _spatial_parts(value: Any, in_cells: bool) -> dict[Any, float]:
    """Return the scalars within `value` that depend on x alone, each with what it counts for.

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
        if in_cells and isinstance(node, Sampled):
            is_fixed[node] = is_placed[node] = is_sharp[node] = True
            continue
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
                parts[operand] = _FEATURE if is_fixed[node] else _WHOLE
    if is_fixed[value] and is_sharp[value]:
        parts[value] = _WHOLE
    scalars = {}
    for part, share in reversed(parts.items()):
        if isinstance(part, Condition):
            scalars[ufl.conditional(part, 1.0, 0.0)] = share
            scalars[ufl.conditional(part, 0.0, 1.0)] = _FEATURE
        elif not part.ufl_free_indices:
            scalars |= {part[i] if i else part: share for i in np.ndindex(part.ufl_shape)}
    kept = [item for item in scalars.items() if not isinstance(item[0], ufl.classes.ConstantValue)]
    return dict(kept[:_MOST_PARTS])


def _worst_part(
    model: Model, name: str, side: str, parts: dict[Any, float], measure: Any, nodes: Any = None
) -> Share:
    mesh, exact, usual = measure.ufl_domain(), ufl.as_vector(list(parts)), model.quadrature_degree
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2 * len(parts)))

    def by_cell(values: Any, degree: int) -> Array:
        """Integrate each part over each cell, and its absolute value too."""
        both = ufl.as_vector([*values, *map(abs, values)])
        found = fd.assemble(ufl.inner(both, test) * measure(degree=degree)).dat.data_ro
        return np.array(found.T).reshape(2, len(parts), -1)

    sampled, in_cells = exact, measure.integral_type() == "cell"
    fine = _ALONG_AN_EDGE if model.domain.dim == 2 else usual + 15
    if nodes is not None:
        degree = nodes.ufl_element().embedded_subdegree
        space = fd.VectorFunctionSpace(mesh, "DG", degree, len(parts), variant="equispaced")
        sampled = fd.Function(space).interpolate(exact)
    if in_cells:
        fine = fine_degree(
            usual, model.domain.dim, sum(r.cells for r in model.layout.regions_on(side))
        )
        exact = unsampled(exact, fine)
    (seen, _), (true, sizes) = by_cell(sampled, usual), by_cell(exact, fine)
    shares = []
    for weight, misses, size in zip(parts.values(), seen - true, sizes, strict=True):
        cells = weight * Share.of_total(mesh.comm, name, side, misses, size).cells
        # What no point of the finer rule sees may lie between them. But on a boundary, a feature
        # may be meant for another one.
        is_hidden = not total(mesh.comm, size.sum()) and (in_cells or weight == _WHOLE)
        shares.append(Share(name, side, cells, _FEATURE * is_hidden))
    return max(shares, key=lambda share: total(mesh.comm, share.cells.sum()) + share.unplaced)
