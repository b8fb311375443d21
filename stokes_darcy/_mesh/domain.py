"""The two regions, their interface and their named boundaries."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd

from .._support import checks
from .._support.parallel import on_root
from . import tagged
from .boxes import mesh_boxes
from .drawing import draw
from .layout import SIDES, Patch, Region, find, lay_out, unknown
from .msh import read_msh
from .tagged import Key, TaggedMesh

Keys = Key | Sequence[Key]
Box = Sequence[Sequence[float]]


class Domain:
    """A mesh of a fluid side and a porous side, which meet at an interface.

    Parameters
    ----------
    mesh
        A Firedrake mesh of triangles or tetrahedra, with tagged cells. It is copied.
    fluid, porous
        The regions on each side, by name or number. Together they must cover the mesh.
    regions, boundaries
        Names for the mesh's cell tags and facet tags, as ``{name: number}``.

    Attributes
    ----------
    mesh, fluid_mesh, porous_mesh
        The whole mesh, and the `Submesh` of each side.
    dim, bounds, comm
        The dimension, a (low, high) pair for each axis, and the MPI communicator.
    """

    def __init__(
        self,
        mesh: Any,
        fluid: Keys,
        porous: Keys,
        *,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int] | None = None,
    ) -> None:
        checks.instance("mesh", mesh, fd.MeshGeometry)
        names = [{n: name for name, n in (given or {}).items()} for given in (regions, boundaries)]
        gathered = tagged.from_firedrake(mesh, *names)
        self._build(lambda: gathered, fluid, porous, mesh.comm)

    @classmethod
    def boxes(cls, fluid: Box, porous: Box, n: float, *, comm: Any = fd.COMM_WORLD) -> "Domain":
        """Two boxes that share all or part of a face, with `n` cells per unit length.

        Each box is a (low, high) pair for each of 2 or 3 axes. The regions are ``"fluid"`` and
        ``"porous"``, and their faces ``"fluid_left"``, ``"porous_bottom"`` and so on: left and
        right along x, bottom and top along the last axis, front and back along y in 3D.
        At most 50 million cells.
        """
        return cls._from_source(lambda: mesh_boxes(fluid, porous, n), "fluid", "porous", comm)

    @classmethod
    def from_gmsh(
        cls, path: str | PathLike[str], fluid: Keys, porous: Keys, *, comm: Any = fd.COMM_WORLD
    ) -> "Domain":
        """A Gmsh mesh of format 2.2 or 4.1, with regions given by physical name or number."""
        return cls._from_source(lambda: read_msh(Path(path).expanduser()), fluid, porous, comm)

    @classmethod
    def _from_source(
        cls, read: Callable[[], Any], fluid: Keys, porous: Keys, comm: Any
    ) -> "Domain":
        domain = cls.__new__(cls)
        domain._build(read, fluid, porous, comm)
        return domain

    def _build(self, read: Callable[[], Any], fluid: Keys, porous: Keys, comm: Any) -> None:
        laid_out = on_root(comm, lambda: lay_out(read(), fluid, porous), share=False)
        self._layout = on_root(comm, lambda: laid_out[0])
        self._arrays: TaggedMesh | None = laid_out[1] if comm.rank == 0 else None
        self.comm, self.dim, self.bounds = comm, self._layout.dim, self._layout.bounds
        numbers = {side: [region.number for region in self._regions(side)] for side in SIDES}
        self.mesh = tagged.to_firedrake(self._arrays, numbers["fluid"], self.dim, comm)
        self.fluid_mesh, self.porous_mesh = (
            fd.Submesh(self.mesh, self.dim, numbers[side], name=side) for side in SIDES
        )

    @property
    def regions(self) -> dict[Key, str]:
        """The side of each region, by its name, or its number if it has no name."""
        return {region.key: region.side for region in self._layout.regions}

    @property
    def boundaries(self) -> dict[Key, tuple[str, ...]]:
        """The sides on which each tagged boundary lies: fluid, porous, interface or interior."""
        return {
            part.key: tuple(dict.fromkeys(patch.side for patch in self._patches_of(part.number)))
            for part in self._layout.boundaries
        }

    @property
    def interface(self) -> Any:
        """The UFL measure on Γ, for integrands from both sides."""
        tags = tuple(patch.tag for patch in self._patches("interface"))
        porous = fd.Measure("ds", self.porous_mesh)
        return fd.Measure("ds", self.fluid_mesh, intersect_measures=(porous,))(tags)

    def plot(self, axes: Any = None) -> Any:
        """Draw the mesh with its regions and tags, and return the axes (on rank 0)."""
        return None if self._arrays is None else draw(self._layout, self._arrays, axes)

    def __repr__(self) -> str:
        def row(label: str, sides: Iterable[str], count: int, what: str, size: float) -> str:
            return f"  {label:<26}{', '.join(sides):<15}{count:>9,} {what:<7} size {size:.4g}"

        def facet_row(label: str, patches: list[Patch]) -> str:
            sides = dict.fromkeys(patch.side for patch in patches)
            count, size = sum(p.facets for p in patches), sum(p.size for p in patches)
            return row(label, sides, count, "facets", size)

        def label(part: Any) -> str:
            return f"{part.name} ({part.number})" if part.name else str(part.number)

        layout = self._layout
        lines = [f"Domain in {self.dim}D", "regions"]
        lines += [row(label(r), [r.side], r.cells, "cells", r.size) for r in layout.regions]
        lines += ["boundaries"]
        lines += [facet_row(label(b), self._patches_of(b.number)) for b in layout.boundaries]
        if untagged := [p for p in self._patches(*SIDES) if not p.boundaries]:
            lines.append(facet_row("(untagged)", untagged))
        return "\n".join([*lines, facet_row("Γ", self._patches("interface"))])

    def _mesh(self, side: str) -> Any:
        return self.fluid_mesh if side == "fluid" else self.porous_mesh

    def _regions(self, side: str) -> list[Region]:
        return [region for region in self._layout.regions if region.side == side]

    def _patches(self, *sides: str) -> list[Patch]:
        return [patch for patch in self._layout.patches if patch.side in sides]

    def _patches_of(self, boundary: int) -> list[Patch]:
        return [patch for patch in self._layout.patches if boundary in patch.boundaries]

    def _select(self, key: Key) -> tuple[int, list[Patch]]:
        """The patches that a key stands for, and its rank: a boundary 0, a region 1, a side 2."""
        layout = self._layout
        if (boundary := find(key, layout.boundaries)) is not None:
            return 0, self._patches_of(boundary.number)
        if (region := find(key, layout.regions)) is not None:
            return 1, [p for p in self._patches(region.side) if p.region == region.number]
        if key in SIDES:
            return 2, self._patches(str(key))
        raise unknown("boundary", key, [*layout.boundaries, *layout.regions])
