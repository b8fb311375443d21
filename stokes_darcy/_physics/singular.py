"""Refusing a system that has no one solution, with its likely cause."""

from typing import Any

import numpy as np

from .._support.errors import warn
from .._support.parallel import anywhere
from .._system.matrices import Matrices
from .._system.nodes import owned_nodes
from .._system.operators import Inverse, rows_of, squared
from ..core.matrices import Operator
from .model import Model, floating_error


def is_floating(model: Model, storage: bool, steady: bool) -> bool:
    """Tell whether the pressure's level is free, as it may be only in a closed, steady cavity."""
    regions = model.floating_regions(storage)
    if regions and not (steady and model.is_driven and model.is_one_piece):
        raise floating_error(regions)
    return bool(regions)


def check_outlets(model: Model, storage: bool) -> None:
    """Warn of an outlet whose nodes all lie on walls, and refuse it if it is the only one."""
    space, comm, outlets = model.spaces["velocity"], model.domain.comm, model.open_boundaries
    fixed = model.prescribed_nodes("velocity")
    shut = [
        b.name for b in outlets if not anywhere(comm, ~np.isin(owned_nodes(space, b.tags), fixed))
    ]
    cause = (
        f"no water can pass {' or '.join(shut)}, since every node there also lies on a wall or a "
        "Velocity, as on an outlet one facet wide. Refine the mesh there"
    )
    has_other_way = storage or model.tied("porous") or model.terms is not None
    if shut and len(shut) == len(outlets) and not has_other_way:
        raise ValueError(f"the system is singular: {cause}")
    if shut:
        warn(cause)


def check_pressure_modes(model: Model, matrices: Matrices, fixed: Any) -> None:
    """Refuse a pressure that no free velocity feels. Such pressures live at the walls.

    With F the rows of the divergence there, of length one, it is a null vector of F Fᵀ. Inverse
    iteration finds it.
    """
    pressure = matrices.fields["pressure"]
    tags = [tag for b in model.boundaries if b.prescribes == "velocity" for tag in b.tags]
    if not tags or anywhere(matrices.comm, matrices.stiffness_diagonal[pressure]):
        return  # the user's terms may stabilise it
    rows = pressure.start + owned_nodes(model.spaces["pressure"], tags)
    felt, free = rows_of(matrices.stiffness.mat, rows), np.ones(matrices.size)
    lengths, scales = np.sqrt(Operator(squared(felt)) @ free), felt.createVecLeft()
    free[fixed], scales.array_w[:] = 0, 1 / np.where(lengths > 0, lengths, 1)
    felt.diagonalScale(scales, matrices.mass.vector(free))
    transposed = Operator(felt.transpose(type(felt)()))
    product = felt.matMult(transposed.mat)
    product.shift(1e-15)
    inverse, mode = Inverse(product), np.random.default_rng(0).normal(size=len(rows))
    for _ in range(3):
        with np.errstate(invalid="ignore"):  # a factorisation that fails gives infinities
            mode = inverse @ mode
            mode /= matrices.norm(mode)
    if not matrices.norm(transposed @ mode) > 1e-10:
        raise ValueError(
            "the system is singular: some fluid cells have too few free nodes to determine their "
            "pressure, because all their corners lie on walls. Gmsh's transfinite boxes have such "
            "tetrahedra along their edges. Use an unstructured mesh there, or refine it so that "
            'each cell has a corner inside the fluid, or try elements="mini"'
        )
