"""Checkpoints of format 1 have no digest of the past, only integrals of the last inputs."""

from typing import Any

import firedrake as fd
import numpy as np

from .._inputs.reader import is_zero
from .._mesh.domain import mesh_of
from .._physics.flow import FlowSystem
from ..core.datatypes import just_before
from .digest import agree


def differing_inputs(system: FlowSystem, saved: dict[str, Any], time: float) -> list[str]:
    model, domain = system.model, system.model.domain
    system.set_time(just_before(time))

    def integrals(value: Any, side: str, measure: Any, tag: Any = "everywhere") -> list[float]:
        """Integrate a value twice: with weights that keep its signs, and for its size."""
        if is_zero(value):
            return [0.0, 0.0]
        mesh = mesh_of(domain, side)
        low, high = (fd.Constant(ends) for ends in np.transpose(domain.bounds))
        x, midpoints = fd.SpatialCoordinate(mesh), measure(tag, domain=mesh, degree=1)
        weight = 1 + sum((i + 1) * (x[i] - low[i]) / (high[i] - low[i]) for i in range(domain.dim))
        entries = [value[i] if i else value for i in np.ndindex(value.ufl_shape)]
        signed = sum((i + 1) * entry for i, entry in enumerate(entries))
        return [
            float(fd.assemble(f * midpoints)) for f in (weight * signed, sum(map(abs, entries)))
        ]

    regions = [region.number for region in model.layout.regions_on("porous")]
    given = {tag: (b.given(model), b.side) for b in model.boundaries for tag in b.tags}
    ours = {
        "conductivity": [integrals(model.conductivity, "porous", fd.dx, n) for n in regions],
        "storativity": [integrals(model.storativity, "porous", fd.dx, n) for n in regions],
        "force": [integrals(model.force, "fluid", fd.dx)],
        "source": [integrals(model.source, "porous", fd.dx)],
        "boundary values": [integrals(*given[tag], fd.ds, tag) for tag in sorted(given)],
    }
    # An input that is zero so far is no different from one that always is.
    return [
        name
        for name, pairs in ours.items()
        if not agree(list(filter(any, pairs)), list(filter(any, saved[name])))
    ]
