"""Telling one problem from another, though its data are functions and its cells are renumbered.

Checkpoints store these numbers: a change here needs a new format version.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .._discrete.system import FlowSystem
from .._mesh.domain import mesh_of
from .._model.data import is_zero
from ..timestepping.datatypes import just_before


class Fingerprint:
    def __init__(self, system: FlowSystem) -> None:
        self.system, self.model = system, system.model

    def differences(self, theirs: dict[str, Any], time: float) -> list[str]:
        """What differs from another problem's `at(time)`."""
        return [name for name, ours in self.at(time).items() if not _agree(ours, theirs.get(name))]

    def at(self, time: float) -> dict[str, Any]:
        """The parameters, and integrals of the data at `time`: later data are free to change."""
        model, layout = self.model, self.model.layout
        self.system.set_time(just_before(time))
        return {
            "the mesh": [[p.side, p.facets, p.size] for p in layout.patches]
            + [[r.side, r.cells, r.size] for r in layout.regions],
            "elements": model.elements,
            "degree": None if model.degree == 2 else model.degree,  # version 1 has no such key
            "viscous_form": model.viscous_form,
            "viscosity": float(model.viscosity),
            "gravity": float(model.gravity),
            "alpha": float(model.alpha),
            "inertia": model.inertia or None,
            "wells": [[str(well.name), well.ends.tolist()] for well in model.wells] or None,
            "terms": None if model.terms is None else True,
            "the kinds of boundary condition": sorted(
                [tag, b.kind.__name__] for b in model.boundaries for tag in b.tags
            ),
            **{
                name: [[float(fd.assemble(form)) for form in pair] for pair in pairs]
                for name, pairs in self._moments.items()
            },
        }

    @cached_property
    def _moments(self) -> dict[str, list[tuple[Any, Any]]]:
        """For each datum, a weighted integral that keeps its signs, and one that gives its size."""
        model, domain = self.model, self.model.domain

        def moments(datum: Any, side: str, measure: Any, tag: Any = "everywhere") -> list[Any]:
            if is_zero(datum):
                return []
            mesh = mesh_of(domain, side)
            low, high = (fd.Constant(ends) for ends in np.transpose(domain.bounds))
            x = fd.SpatialCoordinate(mesh)
            weight = 1 + sum(
                (i + 1) * (x[i] - low[i]) / (high[i] - low[i]) for i in range(domain.dim)
            )
            entries = [datum[i] if i else datum for i in np.ndindex(datum.ufl_shape)]
            midpoints = measure(tag, domain=mesh, degree=1)
            signed = sum((i + 1) * entry for i, entry in enumerate(entries))
            return [(weight * signed * midpoints, sum(map(abs, entries)) * midpoints)]

        def by_region(datum: Any) -> list[Any]:
            return [
                m
                for r in model.layout.regions_on("porous")
                for m in moments(datum, "porous", fd.dx, r.number)
            ]

        n = fd.FacetNormal(domain.fluid_mesh)
        values: dict[int, tuple[Any, str]] = {}
        for b in model.boundaries:
            value = b.value if is_zero(b.pressure) else b.value - b.pressure * n
            values |= dict.fromkeys(b.tags, (value, b.side))
        return {
            "conductivity": by_region(model.conductivity),
            "storativity": by_region(model.storativity),
            "force": moments(model.force, "fluid", fd.dx),
            "source": moments(model.source, "porous", fd.dx),
            "boundary values": [
                m for tag in sorted(values) for m in moments(*values[tag], fd.ds, tag)
            ],
        }


def _agree(ours: Any, theirs: Any, scale: float = 0.0) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        # A datum that is zero so far is no different from one that always is.
        ours, theirs = ([entry for entry in both if entry != [0, 0]] for both in (ours, theirs))
        size = max((abs(entry) for entry in ours if isinstance(entry, float)), default=0.0)
        return len(ours) == len(theirs) and all(
            _agree(*pair, size) for pair in zip(ours, theirs, strict=True)
        )
    if isinstance(ours, float) and isinstance(theirs, float):
        return abs(ours - theirs) <= 1e-9 * max(abs(ours), scale)
    return bool(ours == theirs)
