"""An Abaqus input file: parts, their placed instances, sets and surfaces.

Keywords, element names and the numbering of faces are those of the Abaqus Keywords Reference.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from ..._support.errors import warn
from ..._support.nearest import search_tree
from ..._support.text import decoded, plain

_SURFACE = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLID = {4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLID |= dict.fromkeys([8, 20, 27], "hexahedron")
# An element's name is its family, its number of nodes, and letters that do not change its shape.
_FAMILIES = [
    (r"(?:T|R|RB)[23]D([23])|DC1D([23])", {2: "line", 3: "line"}),
    (r"(?:CPEG|CPE|CPS|[A-Z]*2D|[A-Z]*AX|M3D|R3D|SFM3D|STRI|DS|S)(\d)", _SURFACE),
    (r"[A-Z]*3D(\d+)|C?SC(\d)", _SOLID),
]
_BEAMS = r"(?:B|PIPE)[23]([123])"
_WITHOUT_EXTENT = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "HEATCAP")
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
}
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_SAME_PLACE = 1e-4  # of the shortest edge: files keep about nine digits of a coordinate

Label = tuple[str, int]  # an instance, and a number within it
Element = tuple[str, tuple[Label, ...]]  # its type as meshio names it, and its nodes
Rows = list[list[str]]


@dataclass
class _Scope:
    """A part, an instance or the assembly. Names are in capitals, since case does not count."""

    nodes: dict[int, Any] = field(default_factory=dict)
    elements: dict[int, tuple[str, list[int]]] = field(default_factory=dict)
    sets: list[tuple[str, dict[str, str], Rows]] = field(default_factory=list)
    inline: list[tuple[str, dict[str, str], Rows]] = field(default_factory=list)


def read_abaqus(path: Path) -> meshio.Mesh:
    scopes, spellings = _scopes(path)
    nodes = {(name, n): x for name, scope in scopes.items() for n, x in scope.nodes.items()}
    if not nodes:
        raise ValueError("it has no *Node")
    elements: dict[Label, Element] = {
        (name, number): (kind, tuple((name, node) for node in members))
        for name, scope in scopes.items()
        for number, (kind, members) in scope.elements.items()
    }
    sets = _Sets(nodes, elements)
    for name, scope in scopes.items():
        sets.read(name, scope)
    element_sets, node_sets = sets.by_name(spellings)

    places: dict[Element, tuple[str, int]] = {}
    rows: dict[str, list[list[int]]] = defaultdict(list)
    index = {label: row for row, label in enumerate(nodes)}
    for element in (*elements.values(), *(e for found in element_sets.values() for e in found)):
        kind, members = element
        if kind and element not in places:
            if lacking := [number for name, number in members if (name, number) not in index]:
                raise ValueError(f"an element has the node {lacking[0]}, which is not listed")
            places[element] = kind, len(rows[kind])
            rows[kind].append([index[member] for member in members])

    points, blocks = np.array(list(nodes.values())), {k: np.array(r) for k, r in rows.items()}
    joined = _joined(points, [name for name, _ in nodes], list(blocks.values()))
    cell_sets = {
        name: [[places[e][1] for e in found if e[0] == kind] for kind in blocks]
        for name, found in element_sets.items()
    }
    return meshio.Mesh(
        points,
        [(kind, joined[block]) for kind, block in blocks.items()],
        cell_sets=cell_sets,
        point_sets={name: joined[[index[n] for n in found]] for name, found in node_sets.items()},
    )


def _lines(path: Path, parents: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yield a file's lines without comments, and with included files in their places."""
    if path.resolve() in parents:
        raise ValueError(f"{path} includes itself")
    for line in map(str.strip, decoded(path.read_bytes()).splitlines()):
        if not line or line.startswith("**"):
            continue
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "INCLUDE":
            yield line
        if keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            yield from _lines(path.parent / options["INPUT"], (*parents, path.resolve()))


def _fields(line: str) -> list[str]:
    cells = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [cell.strip().replace('"', "") for cell in cells]


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = _fields(line[1:])
    pairs = (option.partition("=") for option in options)
    return keyword.replace(" ", "").upper(), {k.strip().upper(): plain(v) for k, _, v in pairs}


def _sections(path: Path) -> Iterator[tuple[str, dict[str, str], Rows]]:
    """Return each keyword, with its options and its rows of data."""
    head: str = "*"
    rows: Rows = []
    for line in _lines(path):
        if line.startswith("*"):
            yield *_keyword(head), rows
            head, rows = line, []
        elif head.endswith(",") and not rows and ("=" in line or line.upper() == "GENERATE"):
            head += line
        else:
            rows.append(_fields(line.rstrip(", ")))
    yield *_keyword(head), rows


def _scopes(path: Path) -> tuple[dict[str, _Scope], dict[str, str]]:
    """Return the placed instances, then the assembly named "", and how names are spelled."""
    parts: dict[str, _Scope] = {}
    instances: dict[str, _Scope] = {}
    spellings: dict[str, str] = {}
    placements: dict[str, Rows] = {}
    scope = assembly = _Scope()
    for keyword, options, rows in _sections(path):
        for name in filter(None, map(options.get, ("NAME", "ELSET", "NSET"))):
            spellings.setdefault(name.upper(), name)
        options = {key: value.upper() for key, value in options.items()}
        if (keyword in _GENERATING and rows) or (
            keyword == "NODE" and options.get("SYSTEM", "R") != "R"
        ):
            raise ValueError(
                f"its *{keyword} makes or moves nodes or elements by a rule. Write them all out, "
                "as Abaqus/CAE does"
            )
        if keyword == "PART":
            scope = parts[options["NAME"]] = _Scope()
        elif keyword == "INSTANCE":
            if options.get("PART") not in parts:
                raise ValueError(f"the instance {options['NAME']} is of no part in this file")
            scope = instances[options["NAME"]] = deepcopy(parts[options["PART"]])
            placements[options["NAME"]] = rows
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            scope = assembly
        elif keyword in ("ELSET", "NSET", "SURFACE"):
            scope.sets.append((keyword, options, rows))
        elif keyword in ("NODE", "ELEMENT"):
            new = _nodes(rows) if keyword == "NODE" else _elements(options.get("TYPE", ""), rows)
            (scope.nodes if keyword == "NODE" else scope.elements).update(new)
            if (kind := "NSET" if keyword == "NODE" else "ELSET") in options:
                scope.inline.append((kind, {kind: options[kind]}, [list(map(str, new))]))
    for name, rows in placements.items():
        _place(instances[name], rows)
    return (instances or parts) | {"": assembly}, spellings


def _numbers(row: list[str], count: int) -> Any:
    """Read `count` numbers from a row. A missing entry is zero, and Fortran may write 1.5D3."""
    return np.array([float(n.upper().replace("D", "E") or 0) for n in (row + [""] * count)[:count]])


def _nodes(rows: Rows) -> dict[int, Any]:
    return {int(row[0]): _numbers(row[1:], 3) for row in rows}


def _elements(name: str, rows: Rows) -> dict[int, Any]:
    if name.startswith(_WITHOUT_EXTENT):
        return {int(row[0]): ("", []) for row in rows}
    kind, count = _element_type(name)
    if "AX" in name:
        warn(f"elements of type {name} are axisymmetric, but the flow is solved as a plane one")
    entries = [int(entry) for row in rows for entry in row]  # an element may take several rows
    if len(entries) % (count + 1):
        raise ValueError(f"an element of type {name} does not have {count} nodes")
    table = np.reshape(entries, (-1, count + 1))
    members = table[:, [1, -1]] if kind == "line" else table[:, 1:]  # its middle node is second
    return {int(n): (kind, row) for n, row in zip(table[:, 0], members.tolist(), strict=True)}


def _element_type(name: str) -> tuple[str, int]:
    """Return meshio's name of an Abaqus element type, and its number of nodes."""
    if beam := re.match(_BEAMS, name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES:
        if (found := re.match(pattern, name)) and (
            count := int(found[found.lastindex or 1])
        ) in shapes:
            return shapes[count], count
    raise ValueError(f"it has elements of the unknown type {name!r}")


def _place(instance: _Scope, rows: Rows) -> None:
    """Move an instance into place.

    Its first row is a translation, and the second a rotation about a line.
    """
    if not (rows and instance.nodes):
        return
    points = np.array(list(instance.nodes.values())) + _numbers(rows[0], 3)
    if len(rows) > 1 and (given := _numbers(rows[1], 7))[6]:
        origin, axis = given[:3], given[3:6] - given[:3]
        turn = Rotation.from_rotvec(given[6] * axis / np.linalg.norm(axis), degrees=True)
        points = origin + turn.apply(points - origin)
    instance.nodes = dict(zip(instance.nodes, points, strict=True))


class _Sets:
    """The sets and surfaces of all scopes, by kind, scope and name."""

    def __init__(self, nodes: dict[Label, Any], elements: dict[Label, Element]) -> None:
        self._known: dict[str, dict[Label, Any]] = {"NSET": nodes, "ELSET": elements}
        self._sets: dict[tuple[str, str, str], list[Any]] = {}
        self._inline: list[tuple[str, str, str]] = []

    def read(self, name: str, scope: _Scope) -> None:
        for kind, options, rows in (*scope.inline, *scope.sets):
            home = options.get("INSTANCE", name)
            if kind == "SURFACE":
                kind, title, members = self._surface(home, options, rows)
            elif kind == "NSET" and "ELSET" in options:
                labels = self._named("ELSET", home, options["ELSET"])
                title, members = options[kind], [n for e in labels for n in self._element(e)[1]]
            elif "GENERATE" in options:
                title, members = (
                    options[kind],
                    [m for r in rows for m in self._range(kind, home, r)],
                )
            else:
                entries = [entry for row in rows for entry in row if entry]
                title, members = (
                    options[kind],
                    [m for e in entries for m in self._named(kind, home, e)],
                )
            self._sets.setdefault((kind, name, title), []).extend(members)
        self._inline += [(kind, name, options[kind]) for kind, options, _ in scope.inline]
        if name:  # an instance is a region too
            self._inline.append(key := ("ELSET", name, name))
            self._sets.setdefault(key, [(name, number) for number in scope.elements])

    def by_name(self, spellings: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the sets of elements and facets, and of nodes.

        Instances pool those of the same name.
        """
        elements: dict[str, list[Element]] = defaultdict(list)
        nodes: dict[str, list[Label]] = defaultdict(list)
        # The order gives them their numbers.
        for key in sorted(self._sets, key=lambda key: key in self._inline):
            kind, scope, name = key
            titles = [spellings[name]]
            if scope and sum((k, n) == (kind, name) for k, _, n in self._sets) > 1:
                titles.append(f"{spellings[scope]}.{titles[0]}")
            for title in titles:
                if kind == "NSET":
                    nodes[title] += self._sets[key]
                else:
                    is_set = kind == "ELSET"
                    elements[title] += (
                        map(self._element, self._sets[key]) if is_set else self._sets[key]
                    )
        return elements, nodes

    def _element(self, label: Label) -> Element:
        element: Element = self._known["ELSET"][label]
        return element

    def _named(self, kind: str, scope: str, entry: str) -> list[Label]:
        """Return what a number or a set's name stands for. An instance may precede it: bed-1.7."""
        instance, _, last = entry.upper().rpartition(".")
        for home, name in [(scope, entry.upper()), (instance, last)]:
            if (kind, home, name) in self._sets:
                return list(self._sets[kind, home, name])
            if name.isdigit() and (home, int(name)) in self._known[kind]:
                return [(home, int(name))]
        if last.isdigit():  # Gmsh lists members that it has not saved
            return []
        raise ValueError(f"it uses the set {entry!r} before any *{kind} of that name")

    def _range(self, kind: str, scope: str, row: list[str]) -> list[Label]:
        first, last, step = (int(entry or 1) for entry in (row + [""])[:3])
        numbers, known = range(first, last + 1, step), self._known[kind]
        if len(numbers) > len(known):
            return [(home, n) for home, n in known if home == scope and n in numbers]
        return [(scope, n) for n in numbers if (scope, n) in known]

    def _surface(self, scope: str, options: dict[str, str], rows: Rows) -> tuple[str, str, Any]:
        kind, name = options.get("TYPE", "ELEMENT"), options["NAME"]
        if kind == "NODE":
            return "NSET", name, [n for row in rows for n in self._named("NSET", scope, row[0])]
        facets: list[Element] = []
        for entry, face, *_ in (row + [""] for row in rows if kind == "ELEMENT"):
            chosen = [self._element(label) for label in self._named("ELSET", scope, entry)]
            if number := re.fullmatch(r"[SE](\d)", face.upper()):
                facets += [_faces(element, int(number[1]))[0] for element in chosen]
            elif face:  # SPOS or SNEG: the elements themselves
                facets += chosen
            else:  # their faces that no other of them has
                every = [facet for element in chosen for facet in _faces(element)]
                times: dict[Any, int] = defaultdict(int)
                for _, corners in every:
                    times[frozenset(corners)] += 1
                facets += [facet for facet in every if times[frozenset(facet[1])] == 1]
        return "SURFACE", name, facets


def _faces(element: Element, number: int | None = None) -> list[Element]:
    kind, members = element
    if (table := _FACES.get(kind.rstrip("0123456789"))) is None:
        return [element]
    if number is not None and not 1 <= number <= len(table):
        raise ValueError(f"a surface has the face {number} of a {kind}, which has {len(table)}")
    return [
        ("line" if len(face) == 2 else "triangle", tuple(members[corner] for corner in face))
        for face in (table if number is None else [table[number - 1]])
    ]


def _joined(points: Any, instances: list[str], blocks: list[Any]) -> Any:
    """Find for each node the one that stands for it.

    Instances share the nodes at which they touch.
    """
    owners = np.unique(instances, return_inverse=True)[1]
    if not (owners.any() and blocks):
        return np.arange(len(points))
    edges = np.concatenate([points[block[:, 0]] - points[block[:, 1]] for block in blocks])
    reach = _SAME_PLACE * np.linalg.norm(edges, axis=1).min()
    pairs = search_tree(points).query_pairs(reach, output_type="ndarray")
    pairs = pairs[owners[pairs[:, 0]] != owners[pairs[:, 1]]]
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    groups = connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]
