"""Telling one problem from another, though its data are functions and its cells are renumbered.

Checkpoints store these numbers: a change here needs a new format version.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .._model.data import is_zero
from .._model.problem import Problem
from ..timestepping.start import just_before


class Fingerprint:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def differences(self, theirs: dict[str, Any], time: float) -> list[str]:
        """What differs from another problem's `at(time)`."""
        return [name for name, ours in self.at(time).items() if not _agree(ours, theirs.get(name))]

    def at(self, time: float) -> dict[str, Any]:
        """The parameters, and integrals of the data at `time`: later data are free to change."""
        problem, layout = self.problem, self.problem.domain._layout
        problem._clock.assign(just_before(time))
        return {
            "the mesh": [[p.side, p.facets, p.size] for p in layout.patches]
            + [[r.side, r.cells, r.size] for r in layout.regions],
            "elements": problem.elements,
            "viscous_form": problem.viscous_form,
            "viscosity": float(problem._viscosity),
            "gravity": float(problem._gravity),
            "alpha": float(problem._alpha),
            "the kinds of boundary condition": sorted(
                [b.patch.tag, b.kind.__name__] for b in problem._boundaries
            ),
            **{
                name: [[float(fd.assemble(form)) for form in pair] for pair in pairs]
                for name, pairs in self._moments.items()
            },
        }

    @cached_property
    def _moments(self) -> dict[str, list[tuple[Any, Any]]]:
        """For each datum, a weighted integral that keeps its signs, and one that gives its size."""
        problem, domain = self.problem, self.problem.domain

        def moments(datum: Any, side: str, measure: Any, tag: Any = "everywhere") -> list[Any]:
            if is_zero(datum):
                return []
            mesh = domain._mesh(side)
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
                for r in domain._regions("porous")
                for m in moments(datum, "porous", fd.dx, r.number)
            ]

        boundaries = sorted(problem._boundaries, key=lambda boundary: boundary.patch.tag)
        return {
            "conductivity": by_region(problem._conductivity),
            "storativity": by_region(problem._storativity),
            "force": moments(problem._force, "fluid", fd.dx),
            "source": moments(problem._source, "porous", fd.dx),
            "boundary values": [
                m for b in boundaries for m in moments(b.value, b.patch.side, fd.ds, b.patch.tag)
            ],
        }


def _agree(ours: Any, theirs: Any, scale: float = 0.0) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        size = max((abs(entry) for entry in ours if isinstance(entry, float)), default=0.0)
        return len(ours) == len(theirs) and all(
            _agree(*pair, size) for pair in zip(ours, theirs, strict=True)
        )
    if isinstance(ours, float) and isinstance(theirs, float):
        return abs(ours - theirs) <= 1e-9 * max(abs(ours), scale)
    return bool(ours == theirs)
