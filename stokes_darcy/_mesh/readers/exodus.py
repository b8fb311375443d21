"""Exodus II, as Cubit writes it: blocks of elements, side sets and node sets.

The layout and the numbering of sides are those of Sandia's report SAND92-2137.
"""

import math
from pathlib import Path
from typing import Any

import meshio
import netCDF4
import numpy as np

from ..._support.errors import warn
from ..._support.text import decoded, plain
from ..tagged import Indices, Key, number_simplices

_SHAPES = {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_SHAPES |= {"PYR": "pyramid", "SPH": "vertex", "CIR": "vertex"}
_SHAPES |= dict.fromkeys(["BAR", "BEA", "EDG", "TRU", "ROD"], "line")
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_SIDES = {
    "triangle": np.array([[0, 1], [1, 2], [2, 0]]),
    "quad": np.array([[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": np.array([[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
}
_MOST_COMPRESSED = 1100  # deflate shrinks nothing by more than 1032 times


def read_exodus(path: Path) -> meshio.Mesh:
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        room = path.stat().st_size * (_MOST_COMPRESSED if "NETCDF4" in file.data_model else 1)
        for name, variable in file.variables.items():
            if (count := math.prod(variable.shape)) > room:
                raise ValueError(f"{name} claims {count} entries, more than the file can hold")
        data = {name: variable[:] for name, variable in file.variables.items()}
        kinds = {name: getattr(file[name], "elem_type", "").upper().strip() for name in data}

    axes = [data[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in data]
    points = np.column_stack(axes) if axes else data["coord"].T
    numbers = _numbered(data, "connect")
    blocks = [(kinds[f"connect{n}"], data[f"connect{n}"].astype(np.int64) - 1) for n in numbers]
    cells = [meshio.CellBlock(_type(kind, nodes.shape[1]), nodes) for kind, nodes in blocks]
    keys: list[Key | None] = [_key(data, "eb", number) for number in numbers]
    values = {
        _text(name): [data[f"vals_elem_var{index}eb{n}"][0] for n in numbers]
        for index, name in enumerate(data.get("name_elem_var", []), 1)
        if all(len(data.get(f"vals_elem_var{index}eb{n}", [])) for n in numbers)
    }
    if len(cells) == 1 and values:  # one block tells no regions apart, but a variable may
        keys = [None]

    side_sets = {
        _key(data, "ss", n): (data[f"elem_ss{n}"] - 1, data[f"side_ss{n}"] - 1)
        for n in _numbered(data, "elem_ss")
    }
    for key, facets in _facets(blocks, side_sets, in_space=points.shape[1] == 3):
        cells.append(meshio.CellBlock("line" if facets.shape[1] == 2 else "triangle", facets))
        keys.append(key)
        for parts in values.values():
            parts.append(np.zeros(len(facets)))
    sets = {
        key: [np.arange(len(block) * (own == key)) for own, block in zip(keys, cells, strict=True)]
        for key in keys
        if key is not None
    }
    # The numbers of node sets would clash with those of side sets.
    nodes = {_key(data, "ns", n): data[f"node_ns{n}"] - 1 for n in _numbered(data, "node_ns")}
    nodes = {key: rows for key, rows in nodes.items() if isinstance(key, str) or not side_sets}
    return meshio.Mesh(points, cells, cell_data=values, cell_sets=sets, point_sets=nodes)


def _numbered(data: dict[str, Any], prefix: str) -> list[int]:
    """Read the numbered variables of `prefix`.

    An empty block or set has a name, but no variable.
    """
    endings = (name.removeprefix(prefix) for name in data if name.startswith(prefix))
    return sorted(int(ending) for ending in endings if ending.isdigit())


def _key(data: dict[str, Any], kind: str, number: int) -> Key:
    names, ids = data.get(f"{kind}_names"), data.get(f"{kind}_prop1")
    name = "" if names is None else _text(names[number - 1])
    return name or (number if ids is None else int(ids[number - 1]))


def _text(characters: Any) -> str:
    return plain(decoded(characters.tobytes().split(b"\0")[0]))


def _shape(kind: str, nodes: int) -> str:
    if kind.startswith("SHELL"):
        return {2: "line", 3: "triangle", 6: "triangle"}.get(nodes, "quad")
    if kind[:3] not in _SHAPES:
        raise ValueError(f"it has elements of the unknown type {kind!r}")
    return _SHAPES[kind[:3]]


def _type(kind: str, nodes: int) -> str:
    """Return meshio's name of an element type.

    Any higher order will do, since only corners are used.
    """
    shape = _shape(kind, nodes)
    higher = {"line": "line3", "triangle": "triangle6", "quad": "quad8", "tetra": "tetra10"}
    return higher[shape] if nodes > _CORNERS.get(shape, nodes) else shape


def _facets(
    blocks: list[tuple[str, Indices]], side_sets: dict[Key, Any], in_space: bool
) -> list[tuple[Key, Indices]]:
    """Return the corners of each side set's facets, block by block."""
    starts = np.cumsum([0, *(len(nodes) for _, nodes in blocks)])
    for key, (elements, _) in side_sets.items():
        if not ((elements >= 0) & (elements < starts[-1])).all():
            raise ValueError(f"side set {key!r} lists an element that the file does not have")
    found = []
    for (kind, nodes), start in zip(blocks, starts, strict=False):
        if (table := _SIDES.get(shape := _shape(kind, nodes.shape[1]))) is None:
            continue
        ours = {}
        for key, (elements, sides) in side_sets.items():
            if (inside := (elements >= start) & (elements < start + len(nodes))).any():
                ours[key] = elements[inside] - start, sides[inside]
        is_shell = "SHELL" in kind
        if ours and shape == "triangle" and in_space and not is_shell:
            is_shell = _are_shells(nodes, *map(np.concatenate, zip(*ours.values(), strict=True)))
        first = 2 if is_shell else 0  # a shell's first two sides are its faces
        for key, (rows, sides) in ours.items():
            if not ((sides >= 0) & (sides < first + len(table))).all():
                raise ValueError(f"side set {key!r} lists a side that a {kind} does not have")
            if not (is_edge := sides >= first).all():
                warn(f"side set {key!r} has faces of shells, which bound nothing and are left out")
            if is_edge.any():
                found.append((key, nodes[rows[is_edge, None], table[sides[is_edge] - first]]))
    return found


def _are_shells(triangles: Indices, rows: Indices, sides: Indices) -> bool:
    """Tell whether triangles number their sides as shells do.

    Some writers number them as in a plane.
    """
    if (sides != 2).any():
        return bool((sides > 2).any())
    # Side 3 is a shell's first edge, and otherwise the last. Take those that bound the block.
    edges = number_simplices(triangles[:, _SIDES["triangle"]].reshape(-1, 2))[1][0]
    is_outer = (np.bincount(edges)[edges] == 1).reshape(-1, 3)[rows]
    return bool(is_outer[:, 0].sum() >= is_outer[:, 2].sum())
