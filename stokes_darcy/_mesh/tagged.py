"""A simplicial mesh with named groups, and its passage to and from Firedrake."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from .._support.internals import cell_points, global_numbers, new_plex
from .partition import balanced

Indices = NDArray[np.integer]
Key = str | int
TAGS = range(2**31 - 2**20)  # PETSc's labels have 32 bits, and named groups need numbers too


@dataclass(frozen=True)
class Group:
    """A physical group: its cells or facets, each a row of vertex numbers."""

    number: int
    name: str | None
    members: Indices

    @property
    def key(self) -> Key:
        return self.name or self.number


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh as arrays with named groups. Every source ends here, so that all are checked alike."""

    vertices: NDArray[np.float64]
    cells: Indices
    regions: list[Group]
    boundaries: list[Group]


def facets_of(cells: Indices) -> Indices:
    """List for each cell the facet opposite each of its vertices."""
    corners = range(cells.shape[1])
    return cells[:, [[j for j in corners if j != i] for i in corners]]


def number_simplices(*lists: Indices) -> tuple[int, list[Indices]]:
    """Number the distinct simplices in `lists`: how many there are, and each row's number."""
    rows = np.sort(np.concatenate(lists), axis=1)
    order = np.lexsort(rows.T)
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(is_new) - 1
    return int(is_new.sum()), np.split(numbers, np.cumsum([len(part) for part in lists])[:-1])


def outer_facets(cells: Indices) -> Indices:
    """Return the facets that belong to one cell alone. A cell may be listed more than once."""
    distinct = cells[np.unique(number_simplices(cells)[1][0], return_index=True)[1]]
    facets = facets_of(distinct).reshape(-1, cells.shape[1] - 1)
    numbers = number_simplices(facets)[1][0]
    return facets[np.bincount(numbers)[numbers] == 1]


def in_its_plane(vertices: NDArray[np.float64], cells: Indices) -> NDArray[np.float64] | None:
    """Drop the constant coordinate of a flat surface. Return None if there is none."""
    used = vertices[np.unique(cells)]
    extent = np.ptp(used, axis=0)
    flat = extent <= 1e-10 * extent.max() + 4 * np.spacing(np.abs(used).max(axis=0))
    return np.delete(vertices, np.flatnonzero(flat)[-1], axis=1) if flat.any() else None


def sizes_of(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """Compute the length, area or volume of each simplex from the coordinates of its corners."""
    edges = corners[:, 1:] - corners[:, :1]
    gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return np.sqrt(np.abs(gram)) / np.prod(range(1, corners.shape[1]))


def split_quadrilaterals(vertices: NDArray[np.float64], cells: Indices) -> Indices:
    """Split each quadrilateral along the diagonal that makes its smaller triangle larger."""
    cuts = cells[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    areas = sizes_of(vertices[cuts.reshape(-1, 3)]).reshape(-1, 2, 2)
    # The diagonal that passes outside a dented cell gives too large a sum.
    merit = (
        areas.min(axis=2) / areas.sum(axis=2)
        - 1e3 * areas.sum(axis=2) / areas.sum(axis=(1, 2))[:, None]
    )
    return cuts[np.arange(len(cells)), (merit[:, 1] > merit[:, 0] + 1e-3).astype(int)].reshape(
        -1, 3
    )


def to_firedrake(tagged: TaggedMesh | None, fluid: list[int], dim: int, comm: Any) -> Any:
    """Distribute the mesh that rank 0 holds. No cell or facet may be in two groups."""
    shares = None
    if tagged is None:
        plex = new_plex(dim, None, None, comm)
    else:
        plex = new_plex(dim, tagged.cells, tagged.vertices, comm)
    plex.createLabel("Cell Sets")
    plex.createLabel("Face Sets")
    if tagged is not None:
        first_vertex = plex.getDepthStratum(0)[0]
        _, (cells, *regions) = number_simplices(tagged.cells, *(g.members for g in tagged.regions))
        in_fluid = np.zeros(len(cells), dtype=bool)
        for group, members in zip(tagged.regions, regions, strict=True):
            points = np.flatnonzero(np.isin(cells, members)).astype(fd.PETSc.IntType)
            in_fluid[points] = group.number in fluid
            stratum = fd.PETSc.IS().createGeneral(points, comm=fd.COMM_SELF)
            plex.getLabel("Cell Sets").setStratumIS(group.number, stratum)
        for group in tagged.boundaries:
            for facet in (group.members + first_vertex).tolist():
                plex.setLabelValue("Face Sets", plex.getFullJoin(facet)[0], group.number)
        if comm.size > 1:
            shares = balanced(tagged.vertices[tagged.cells].mean(axis=1), in_fluid, comm.size)
    # Interface terms need this overlap under MPI.
    parameters: dict[str, Any] = {"overlap_type": (fd.DistributedMeshOverlapType.RIDGE, 1)}
    if comm.bcast(shares is not None):
        shares = shares or [np.empty(0, dtype=int)] * comm.size
        order = np.concatenate(shares).astype(fd.PETSc.IntType)
        parameters["partition"] = ([len(share) for share in shares], order)
    # By default that name quotes the partition, which differs by rank, and saving the mesh hangs.
    names = {"name": "domain", "distribution_name": "balanced"}
    return fd.Mesh(plex, distribution_parameters=parameters, comm=comm, **names)


def from_firedrake(
    mesh: Any, region_names: dict[int, str], boundary_names: dict[int, str]
) -> TaggedMesh | None:
    """Gather a Firedrake mesh and its tags on rank 0."""
    nodes = mesh.coordinates.function_space()
    element, dim = nodes.ufl_element(), mesh.topological_dimension
    shape = mesh.ufl_cell().cellname
    known = shape in ("triangle", "quadrilateral", "tetrahedron")
    straight = element.family() in ("Lagrange", "Q") and element.degree() == 1
    if not (known and straight and dim == mesh.geometric_dimension):
        raise ValueError(
            "mesh must be of straight-sided triangles or quadrilaterals in 2D, or of tetrahedra in "
            "3D, and not periodic. For a periodic domain, pass periodic= to Domain.boxes, "
            "from_gmsh or from_file"
        )
    cells, points = global_numbers(nodes)[nodes.cell_node_map().values], cell_points(mesh)
    plex, facets = mesh.topology_dm, facets_of(cells)
    if shape == "quadrilateral":  # whose corners and edges come in the order of a tensor product
        cells, facets = cells[:, [0, 1, 3, 2]], cells[:, [[0, 1], [2, 3], [0, 2], [1, 3]]]

    def members(label: str, candidates: Indices, simplices: Indices) -> dict[int, Indices]:
        numbers = plex.getLabelIdIS(label).indices if plex.hasLabel(label) else []
        return {
            int(number): simplices[np.isin(candidates, plex.getStratumIS(label, number).indices)]
            for number in numbers
            if plex.getStratumSize(label, number)
        }

    parts = mesh.comm.gather(
        (
            mesh.coordinates.dat.data_ro,
            cells,
            members("Cell Sets", points[:, -1], cells),
            members("Face Sets", points[:, -facets.shape[1] - 1 : -1], facets),
        )
    )
    if parts is None:
        return None
    all_vertices, all_cells, regions, boundaries = zip(*parts, strict=True)

    def groups(by_rank: tuple[dict[int, Indices], ...], names: dict[int, str]) -> list[Group]:
        found = [
            Group(n, names.get(n), np.concatenate([part[n] for part in by_rank if n in part]))
            for n in sorted(set().union(*by_rank))
        ]
        return [group for group in found if len(group.members)]

    vertices = np.concatenate(all_vertices)

    def simplices(rows: Indices) -> Indices:
        return split_quadrilaterals(vertices, rows) if shape == "quadrilateral" else rows

    return TaggedMesh(
        vertices,
        simplices(np.concatenate(all_cells)),
        [Group(g.number, g.name, simplices(g.members)) for g in groups(regions, region_names)],
        groups(boundaries, boundary_names),
    )
