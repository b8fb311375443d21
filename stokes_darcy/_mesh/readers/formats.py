"""Reading a mesh file of any format, with its tags."""

import contextlib
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.errors import warn
from ..tagged import (
    TAGS,
    Group,
    Indices,
    TaggedMesh,
    in_its_plane,
    outer_facets,
    split_quadrilaterals,
)
from .msh import read_msh

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_USUAL_TAGS = ("cell_tags", "gmsh:physical", "MaterialIDs", "medit:ref", "CellEntityIds")
_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")

# By dimension and name or number: the members, in blocks.
Sets = dict[tuple[int, str | int], list[Indices]]


def read_file(path: Path, tags: str | None) -> TaggedMesh:
    if path.suffix.lower() == ".msh":
        return read_msh(path)
    mesh = _read(path)
    vertices = np.array(mesh.points, dtype=float)
    if not np.isfinite(vertices).all():
        raise ValueError(f"{path} has coordinates that are not finite. Export it again")
    dim = max((block.dim for block in mesh.cells), default=0)
    if dim < 2:
        raise ValueError(f"{path} has no triangles, quadrilaterals or tetrahedra")
    _check_cells(path, [block.type for block in mesh.cells if block.dim == dim])

    def simplices(block: Any, rows: Any = slice(None)) -> Indices:
        shape = block.type.rstrip("0123456789")
        corners = block.data[rows, : _CORNERS[shape]].astype(np.int64)
        if corners.size and not 0 <= corners.min() <= corners.max() < len(vertices):
            raise ValueError(f"{path} has elements whose nodes are not listed. Export it again")
        return split_quadrilaterals(vertices, corners) if shape == "quad" else corners

    cells = np.concatenate([simplices(block) for block in mesh.cells if block.dim == dim])
    sets: Sets = defaultdict(list)
    for key, block, rows in _tagged_rows(path, mesh, tags, dim):
        if block.dim in (dim, dim - 1) and len(rows):
            sets[block.dim, key].append(simplices(block, rows))
    _add_node_sets(mesh, cells, sets)
    if dim < vertices.shape[1]:
        if (plane := in_its_plane(vertices, cells)) is None:
            raise ValueError(f"{path} is a surface that is not in a plane of constant x, y or z")
        vertices = plane
    if not (regions := _groups(sets, dim)):
        raise ValueError(
            f"{path} has no tags on its cells. Export it with a named set for each region, or with "
            "an array of whole numbers as cell data"
        )
    # 0 marks an untagged facet. So does a negative number, unless the regions have such numbers.
    numbers = [(d, key) for d, key in sets if isinstance(key, int)]
    has_negative = any(key < 0 for d, key in numbers if d == dim)
    for d, key in numbers:
        if d < dim and (key == 0 or (key < 0 and not has_negative)):
            del sets[d, key]
    return TaggedMesh(vertices, cells, regions, _groups(sets, dim - 1))


def _read(path: Path) -> Any:
    import meshio

    from .abaqus import read_abaqus
    from .exodus import read_exodus

    if not path.is_file():
        raise FileNotFoundError(f"there is no mesh file {path}. Check the path")
    # meshio's own readers of these two leave out side sets, surfaces and the places of instances.
    own = {".inp": read_abaqus, **dict.fromkeys(_EXODUS, read_exodus)}.get(path.suffix.lower())
    printed = io.StringIO()
    try:
        if own:
            return own(path)
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            return meshio.read(path)
    except ImportError as error:
        raise ImportError(
            f"reading {path} needs another package: pip install {error.name}"
        ) from None
    except (Exception, SystemExit) as error:  # on a file that it cannot parse, meshio exits
        cause = str(error) if own and isinstance(error, ValueError | OSError) else repr(error)
        cause = printed.getvalue().strip() if isinstance(error, SystemExit) else cause
        if isinstance(error, MemoryError):
            cause = f"its counts ask for more memory than there is ({error})"
        raise ValueError(
            f"cannot read {path}: {cause}. Check that it is whole, and that its ending names its "
            "format"
        ) from None


def _check_cells(path: Path, types: list[str]) -> None:
    for name in types:
        if name.rstrip("0123456789") not in _CORNERS:
            raise ValueError(
                f"{path} has cells of type {name!r}. Mesh it with triangles, quadrilaterals or "
                "tetrahedra"
            )
    if any(name not in _CORNERS for name in types):
        warn(f"{path} has elements of a higher order: they are straightened, to their corners")


def _tagged_rows(path: Path, mesh: Any, tags: str | None, dim: int) -> list[tuple[Any, Any, Any]]:
    """Return each tag, with a block of cells and its rows there.

    Cell data replace the sets of cells.
    """
    found = [
        (name, block, np.asarray(rows, dtype=int))
        for name, parts in mesh.cell_sets.items()
        for block, rows in zip(mesh.cells, parts, strict=False)
        if rows is not None and len(rows) and not str(name).startswith("gmsh:")
    ]
    if tags is None and any(block.dim == dim for _, block, _ in found):
        return found
    found = [entry for entry in found if entry[1].dim < dim]
    whole = [
        name
        for name, parts in mesh.cell_data.items()
        if all(np.size(a) == len(a) and (np.mod(a, 1) == 0).all() for a in parts)
    ]
    integers = [name for name in whole if mesh.cell_data[name][0].dtype.kind in "iu"]
    choice = [name for name in _USUAL_TAGS if name in whole][:1] or integers or whole
    if tags not in (None, *whole) or (tags is None and len(choice) > 1):
        raise ValueError(f"tags must name one of the whole-number cell data in {path}: {whole}")
    if not choice:
        return found
    families = getattr(mesh, "cell_tags", {})  # in MED, a number stands for its groups
    for block, numbers in zip(mesh.cells, mesh.cell_data[tags or choice[0]], strict=True):
        for number in np.unique(numbers).astype(int).tolist():
            rows = np.flatnonzero(numbers == number)
            found += [(key, block, rows) for key in families.get(number) or [number]]
    return found


def _add_node_sets(mesh: Any, cells: Indices, sets: Sets) -> None:
    """Add a boundary for each set of nodes: the outer facets that have all their corners in it."""
    if not mesh.point_sets:
        return
    dim, outer = cells.shape[1] - 1, outer_facets(cells)
    for name, nodes in mesh.point_sets.items():
        chosen = outer[np.isin(outer, nodes).all(axis=1)]
        if len(chosen) and name and not {(dim, name), (dim - 1, name)} & set(sets):
            sets[dim - 1, name].append(chosen)


def _groups(sets: Sets, dim: int) -> list[Group]:
    """Keep the numbers, and give names the next ones. A number that cannot be a tag is a name."""
    ours = {
        key if isinstance(key, str) or key in TAGS else str(key): np.concatenate(blocks)
        for (d, key), blocks in sets.items()
        if d == dim
    }
    groups = [Group(key, None, rows) for key, rows in ours.items() if isinstance(key, int)]
    named = [(key, rows) for key, rows in ours.items() if isinstance(key, str)]
    first = max([0, *(group.number for group in groups)]) + 1
    return groups + [Group(first + index, *pair) for index, pair in enumerate(named)]
