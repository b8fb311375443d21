"""The two regions, their interface and their named boundaries."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from .._support import checks
from .._support.internals import set_parent
from .._support.nearest import search_tree
from .._support.parallel import anywhere, on_root
from . import tagged
from .bisection import bisected
from .boxes import mesh_boxes
from .drawing import draw
from .layout import BOTH, SIDES, Layout, Patch, find, lay_out, unknown
from .measures import SideMeasure
from .periodic import joined, unwrapped
from .readers.formats import read_file
from .readers.msh import read_msh
from .regrouping import Where, as_arrays, from_arrays, with_boundaries
from .tagged import Key, TaggedMesh

Keys = Key | Sequence[Key]
Box = Sequence[Sequence[float]]


class Domain(checks.Sealed):
    """A mesh of a fluid side and a porous side, which meet at the interface Γ.

    Most domains come from `Domain.boxes`, `Domain.from_gmsh` or `Domain.from_file`. This
    constructor takes a Firedrake mesh.

    Parameters
    ----------
    mesh
        A Firedrake mesh of triangles, quadrilaterals or tetrahedra, with tagged cells. It is
        copied.
    fluid, porous
        The region or the regions on each side, by name or number. Together they must cover the
        mesh.
    regions, boundaries
        Names for the mesh's cell tags and facet tags, as ``{name: number}``. A boundary may also be
        named by its position, as in `from_file`. By default they have only their numbers.

    Attributes
    ----------
    mesh, fluid_mesh, porous_mesh
        The whole Firedrake mesh, and the submesh of each side.
    dim, bounds, comm
        The dimension, a (low, high) pair for each axis, and the MPI communicator.

    Raises
    ------
    ValueError
        If a cell is on neither side or on both, or if the sides do not share their nodes on Γ.
    """

    def __init__(
        self,
        mesh: Any,
        fluid: Keys,
        porous: Keys,
        *,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int | Where] | None = None,
    ) -> None:
        checks.instance("mesh", mesh, fd.MeshGeometry)
        placed = {name: where for name, where in (boundaries or {}).items() if callable(where)}
        names: Any = [
            {n: name for name, n in (given or {}).items() if not callable(n)}
            for given in (regions, boundaries)
        ]
        gathered: Any = tagged.from_firedrake(mesh, *names)
        self._build(lambda: with_boundaries(gathered, placed), fluid, porous, mesh.comm, None)

    @classmethod
    def boxes(
        cls,
        fluid: Box,
        porous: Box,
        n: Any,
        *,
        grading: float = 1.0,
        periodic: str | None = None,
        comm: Any = fd.COMM_WORLD,
    ) -> "Domain":
        """Mesh two boxes that share all or part of a face.

        The regions are ``"fluid"`` and ``"porous"``. Their faces are ``"fluid_left"``,
        ``"porous_bottom"`` and so on: left and right along x, bottom and top along the last axis,
        and front and back along y in 3D.

        Parameters
        ----------
        fluid, porous
            Each box, as a (low, high) pair in m for each of 2 or 3 axes.
        n
            The number of cells per unit length, or a count of cells for each axis. The count across
            Γ is that of each box, or a pair for the fluid and the porous box.
        grading
            How many times thicker the cells farthest from Γ are than those at Γ. The default is 1.
        periodic
            The axes, as ``"x"`` or ``"xy"``, along which opposite faces are joined. Those faces are
            then no boundaries. By default there are none.
        comm
            The MPI communicator. The default is that of all ranks.

        Returns
        -------
        Domain
            A mesh of triangles or tetrahedra.

        Raises
        ------
        ValueError
            If the boxes overlap or do not touch, or would have over 50 million cells.
        """
        read = partial(mesh_boxes, fluid, porous, n, grading)
        return domain_from(read, "fluid", "porous", comm, periodic, cls)

    @classmethod
    def from_gmsh(
        cls,
        path: str | PathLike[str],
        fluid: Keys,
        porous: Keys,
        *,
        boundaries: Mapping[str, Where] | None = None,
        periodic: str | None = None,
        comm: Any = fd.COMM_WORLD,
    ) -> "Domain":
        """Read a Gmsh mesh of format 2 or 4, as text or binary.

        Parameters
        ----------
        path
            The ``.msh`` file.
        fluid, porous
            The physical group or groups on each side, by name or number.
        boundaries
            Further boundaries by position, as in ``{"inlet": lambda x: x[0] < 1e-6}``. Each gets
            the outer facets at whose corners and centre its function is true. By default there are
            none.
        periodic
            The axes, as ``"x"`` or ``"xy"``, along which opposite faces are joined. Those must be
            flat, and meshed alike. By default there are none.
        comm
            The MPI communicator. The default is that of all ranks.

        Returns
        -------
        Domain
            The mesh, with the file's names for its regions and boundaries.

        Raises
        ------
        FileNotFoundError, ValueError
            If the file is missing or damaged, or if its regions do not make two sides that meet.
        """
        checks.instance("boundaries", boundaries or {}, Mapping)
        read = partial(read_msh, Path(path).expanduser())
        return domain_from(
            lambda: with_boundaries(read(), boundaries), fluid, porous, comm, periodic, cls
        )

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        fluid: Keys,
        porous: Keys,
        *,
        tags: str | None = None,
        boundaries: Mapping[str, Where] | None = None,
        periodic: str | None = None,
        comm: Any = fd.COMM_WORLD,
    ) -> "Domain":
        """Read an Abaqus or Exodus mesh, or any that meshio reads, such as MED, VTU or XDMF.

        The file's named sets, or its cell data of whole numbers, give the regions and the
        boundaries.

        Parameters
        ----------
        path
            The mesh file. Its suffix tells the format.
        fluid, porous
            The region or the regions on each side, by name or number.
        tags
            The name of the array of cell data to use. By default, the file must have only one.
        boundaries
            Further boundaries by position, as in ``{"inlet": lambda x: x[0] < 1e-6}``. Each gets
            the outer facets at whose corners and centre its function is true. By default there are
            none.
        periodic
            The axes, as ``"x"`` or ``"xy"``, along which opposite faces are joined. Those must be
            flat, and meshed alike. By default there are none.
        comm
            The MPI communicator. The default is that of all ranks.

        Returns
        -------
        Domain
            The mesh, with the file's names for its regions and boundaries.

        Raises
        ------
        FileNotFoundError, ValueError
            If the file is missing or damaged, or if its regions do not make two sides that meet.
        """
        checks.instance("boundaries", boundaries or {}, Mapping)
        read = partial(read_file, Path(path).expanduser(), tags)
        return domain_from(
            lambda: with_boundaries(read(), boundaries), fluid, porous, comm, periodic, cls
        )

    def moved(self, function: Callable[[Any], Any]) -> "Domain":
        """Make a copy of this domain with its vertices moved, and with the same names.

        Parameters
        ----------
        function
            A function that takes the coordinates of a vertex as a NumPy array, and returns its new
            ones.

        Returns
        -------
        Domain
            The moved copy. This domain does not change.

        Raises
        ------
        ValueError
            If the function turns some cells inside out.
        """

        arrays = self._gathered()

        def read() -> TaggedMesh:
            mesh = from_arrays(asdict(self._layout), arrays)
            old, new = mesh.vertices, np.array([function(x) for x in mesh.vertices.copy()], float)
            if new.shape != old.shape or not np.isfinite(new).all():
                raise ValueError(f"function must return {self.dim} finite coordinates for each x")
            turned = np.prod(
                [np.sign(np.linalg.det(np.diff(x[mesh.cells], axis=1))) for x in (old, new)], axis=0
            )
            if np.ptp(turned):
                raise ValueError("function folds the mesh: some cells are turned inside out")
            return replace(mesh, vertices=new)

        fluid, porous = ([r.number for r in self._layout.regions_on(side)] for side in SIDES)
        return domain_from(read, fluid, porous, self.comm, self._layout.periodic, type(self))

    def _build(
        self, read: Callable[[], Any], fluid: Keys, porous: Keys, comm: Any, periodic: str | None
    ) -> None:
        laid_out = on_root(comm, lambda: lay_out(read(), fluid, porous, periodic), share=False)
        self._layout = on_root(comm, lambda: laid_out[0])
        whole = laid_out[1] if comm.rank == 0 else None
        self._rows = comm.scatter(whole and _shared_out(as_arrays(whole), comm.size))
        self.comm, self.dim, self.bounds = comm, self._layout.dim, self._layout.bounds
        numbers = {
            side: [region.number for region in self._layout.regions_on(side)] for side in SIDES
        }
        whole = joined(whole, periodic) if whole and periodic else whole
        mesh = tagged.to_firedrake(whole, numbers["fluid"], self.dim, comm)
        sides = [fd.Submesh(mesh, self.dim, numbers[side], name=side) for side in SIDES]
        if periodic:  # only now, since a Submesh does not take its parent's coordinates
            mesh, *sides = (unwrapped(each, self._layout.periods) for each in (mesh, *sides))
            set_parent(mesh, sides)
        self.mesh, (self.fluid_mesh, self.porous_mesh) = mesh, sides
        self._built_as = self._digests()
        self._seal()

    @property
    def regions(self) -> dict[Key, str]:
        """The side of each region, by its name, or its number if it has no name."""
        return {region.key: region.side for region in self._layout.regions}

    @property
    def boundaries(self) -> dict[Key, tuple[str, ...]]:
        """The sides on which each tagged boundary lies: fluid, porous, interface or interior."""
        return {
            part.key: tuple(
                dict.fromkeys(patch.side for patch in self._layout.patches_of(part.number))
            )
            for part in self._layout.boundaries
        }

    @property
    def interface(self) -> Any:
        """The UFL measure on Γ, for integrands from both sides."""
        return self._on_interface(patch.tag for patch in self._layout.patches_on("interface"))

    def dx(self, region: Key) -> Any:
        """Return the UFL measure on a region.

        Parameters
        ----------
        region
            A region's name or number, or ``"fluid"`` or ``"porous"`` for a whole side.

        Returns
        -------
        ufl.Measure
            A measure for integrals such as ``fd.assemble(result.head * domain.dx("porous"))``.
        """
        regions = self._layout.regions
        if (found := find(region, regions)) is not None:
            return self._on_side(fd.dx(found.number), found.side)
        if region not in SIDES:
            raise unknown("region", region, regions)
        return self._on_side(fd.dx, str(region))

    def ds(self, boundary: Key, side: str | None = None) -> Any:
        """Return the UFL measure on a boundary.

        Parameters
        ----------
        boundary
            A boundary's name or number. A region, ``"fluid"`` or ``"porous"`` stands for all of its
            outer boundary.
        side
            ``"fluid"`` or ``"porous"``. It is needed only for a boundary that lies on both sides,
            since a measure belongs to the mesh of one.

        Returns
        -------
        ufl.Measure
            A measure for integrals such as ``fd.assemble(result.head * domain.ds("base"))``.

        Raises
        ------
        ValueError
            If the boundary is unknown, or lies inside one side.
        """
        checks.choice("side", side, [None, *SIDES])
        patches = self._layout.select(boundary)[1]
        sides = {patch.side for patch in patches}
        if "interior" in sides or not sides:
            raise ValueError(f"{boundary!r} is not on the outer boundary or on Γ, so it has no ds")
        if sides == {"interface"} and side is None:
            return self._on_interface(patch.tag for patch in patches)
        if side is None and sides.issuperset(SIDES):
            raise ValueError(f'{boundary!r} lies on both sides: give side="fluid" or "porous"')
        side = side or sides.intersection(SIDES).pop()
        tags = tuple(PatchTag(p.tag) for p in patches if p.side in (side, "interface"))
        if not tags:
            raise ValueError(f"no part of {boundary!r} is on the {side} side")
        return self._on_side(fd.ds(tags), side)

    def plot(self, axes: Any = None) -> Any:
        """Draw the mesh with its regions and boundaries.

        Parameters
        ----------
        axes
            The Matplotlib axes to draw on. By default, new ones.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Under MPI, all ranks must call this, and those other than 0 get None.
        """
        arrays = self._gathered()
        return arrays and draw(self._layout, arrays, axes)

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
        joins = f", periodic along {layout.periodic}" if layout.periodic else ""
        lines = [f"Domain in {self.dim}D{joins}", "regions"]
        lines += [row(label(r), [r.side], r.cells, "cells", r.size) for r in layout.regions]
        lines += ["boundaries"]
        lines += [facet_row(label(b), self._layout.patches_of(b.number)) for b in layout.boundaries]
        if untagged := [p for p in self._layout.patches_on(*SIDES) if not p.boundaries]:
            lines.append(facet_row("(untagged)", untagged))
        return "\n".join([*lines, facet_row("Γ", self._layout.patches_on("interface"))])

    def _gathered(self) -> Any:
        """Return the arrays that describe the whole mesh, on rank 0."""
        parts = self.comm.gather(self._rows)
        return parts and {name: np.concatenate([p[name] for p in parts]) for name in self._rows}

    def _digests(self) -> list[int]:
        meshes = self.mesh, self.fluid_mesh, self.porous_mesh
        return [zlib.crc32(mesh.coordinates.dat.data_ro.tobytes()) for mesh in meshes]

    def _on_interface(self, tags: Iterable[int]) -> Any:
        porous = fd.Measure("ds", self.porous_mesh)
        measure = fd.Measure("ds", self.fluid_mesh, intersect_measures=(porous,))
        return SideMeasure(measure(tuple(map(PatchTag, tags))), self.mesh, self.porous_mesh)

    def _on_side(self, measure: Any, side: str) -> Any:
        return SideMeasure(measure(domain=mesh_of(self, side)), self.mesh, mesh_of(self, side))


class PatchTag(int):
    """The number of a patch, as against a number that the user typed."""

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # Firedrake pickles tags into a cache that other programs read.
        return int, (int(self),)


def domain_from(
    read: Callable[[], Any],
    fluid: Keys,
    porous: Keys,
    comm: Any,
    periodic: str | None,
    kind: type[Domain] = Domain,
) -> Domain:
    """Make the domain of the `TaggedMesh` that `read` gives on rank 0."""
    domain = kind.__new__(kind)
    domain._build(read, fluid, porous, comm, periodic)
    return domain


def refined(domain: Domain, marks: Any) -> Domain:
    """Make a domain with the same names, in which each cell is halved as often as `marks` says."""
    layout, arrays, counts = domain._layout, domain._gathered(), marks.dat.data_ro
    parts = domain.comm.gather((cell_centres(domain.mesh)[counts > 0], counts[counts > 0]))

    def read() -> TaggedMesh:
        mesh = from_arrays(asdict(layout), arrays)
        centres, given = map(np.concatenate, zip(*parts, strict=True))
        counts = np.zeros(len(mesh.cells), dtype=int)
        counts[search_tree(mesh.vertices[mesh.cells].mean(axis=1)).query(centres)[1]] = given
        return bisected(mesh, counts, layout.periodic)

    fluid, porous = ([region.number for region in layout.regions_on(side)] for side in SIDES)
    return domain_from(read, fluid, porous, domain.comm, layout.periodic)


def cell_centres(mesh: Any) -> Any:
    """Return the centres of this rank's cells, in the order of a space of constants."""
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    return centres.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro


def corners_of(mesh: Any) -> Any:
    """Return the places of the vertices of each of this rank's cells, with its halo's."""
    coordinates = mesh.coordinates
    return coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values_with_halo]


def _shared_out(arrays: dict[str, Any], ranks: int) -> list[dict[str, Any]]:
    parts = {name: np.array_split(rows, ranks) for name, rows in arrays.items()}
    return [{name: parts[name][rank] for name in parts} for rank in range(ranks)]


def layout_of(domain: Domain) -> Layout:
    return domain._layout


def arrays_of(domain: Domain) -> dict[str, Any]:
    """Return this rank's rows of the arrays that describe the mesh."""
    return domain._rows


def mesh_of(domain: Domain, side: str) -> Any:
    return {"fluid": domain.fluid_mesh, "porous": domain.porous_mesh, BOTH: domain.mesh}[side]


def on_whole_mesh(domain: Domain, degree: int, by_side: Mapping[str, Any]) -> Any:
    """Join an expression on each side's own mesh into one discontinuous Function."""
    is_vector = bool(by_side["fluid"].ufl_shape)
    make = fd.VectorFunctionSpace if is_vector else fd.FunctionSpace
    whole = fd.Function(make(domain.mesh, "DG", degree))
    for side, value in by_side.items():
        part = fd.Function(make(mesh_of(domain, side), "DG", degree)).interpolate(value)
        lifted = fd.Function(whole.function_space()).interpolate(part, allow_missing_dofs=True)
        whole.dat.data[:] += lifted.dat.data_ro
    return whole


def check_unmoved(domain: Domain) -> None:
    """Refuse a domain whose coordinates have changed, since its layout keeps the old ones."""
    if anywhere(domain.comm, domain._digests() != domain._built_as):
        raise ValueError(
            "the coordinates of the domain's mesh have been changed, but a domain cannot be moved "
            "in place. Make a moved copy, with domain.moved(lambda x: ...)"
        )
