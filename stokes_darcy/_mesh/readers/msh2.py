"""Gmsh's format 2, in which each element names its own physical group.

Gmsh's reader gives groups to elementary entities instead. So it merges the groups of a file in
which they share an elementary tag, as converters write them.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

UNTAGGED = -1


class Listing(NamedTuple):
    """A mesh file's nodes, its blocks (element type, group, nodes) and its groups' names."""

    tags: np.ndarray
    coordinates: np.ndarray
    blocks: list[tuple[int, int, np.ndarray]]
    names: dict[tuple[int, int], str]  # by dimension and number


def read_format_2(content: bytes, nodes_of: Callable[[int], int]) -> Listing:
    """Read a Gmsh file of format 2. `nodes_of` gives the number of nodes of an element type."""

    def section(name: str) -> tuple[int, bytes]:
        found = re.search(rb"\$%b\s+(\d+)\r?\n(.*)\$End%b" % ((name.encode(),) * 2), content, re.S)
        return (int(found[1]), found[2]) if found else (0, b"")

    header = content.split(b"\n", 2)
    count, nodes = section("ParametricNodes") if b"$ParametricN" in content else section("Nodes")
    if header[1].split()[1] == b"1":
        endian = "<" if header[2][0] == 1 else ">"
        table = np.frombuffer(nodes, [("tag", endian + "i4"), ("x", endian + "f8", 3)], count)
        tags, coordinates = table["tag"], table["x"].astype(float)
        tables = _binary_elements(*section("Elements"), endian, nodes_of)
    else:
        numbers = np.array([line.split()[:4] for line in nodes.splitlines()], dtype=float)
        tags, coordinates = numbers[:, 0], numbers[:, 1:]
        tables = _text_elements(*section("Elements"))
    if len(tags) != count:
        raise ValueError(f"it lists {len(tags)} nodes, and says that it has {count}")

    blocks = []
    for (kind, tag_count), parts in tables.items():
        rows = np.vstack(parts)
        if rows.shape[1] != tag_count + nodes_of(kind):
            raise ValueError(f"an element of type {kind} has the wrong number of nodes")
        groups = np.abs(rows[:, 0]) if tag_count else np.zeros(len(rows), dtype=int)
        blocks += [(kind, int(n), rows[groups == n, tag_count:]) for n in np.unique(groups)]

    names = {}
    for line in section("PhysicalNames")[1].decode().splitlines():
        if named := re.fullmatch(r'\s*(?:(\d)\s+)?(\d+)\s+"?(.*?)"?\s*', line):
            for dim in [int(named[1])] if named[1] else range(4):  # format 2.0 gives none
                names[dim, int(named[2])] = named[3]
    return Listing(tags, coordinates, blocks, names)


def _text_elements(count: int, text: bytes) -> dict[tuple[int, int], list[Any]]:
    """Read text elements as rows of tags and then nodes, by element type and number of tags."""
    lines, tables = text.splitlines(), defaultdict(list)
    if len(lines) != count:
        raise ValueError(f"it lists {len(lines)} elements, and says that it has {count}")
    for line in lines:
        _, kind, tag_count, *rest = map(int, line.split())
        tables[kind, tag_count].append(rest)
    return tables


def _binary_elements(
    count: int, data: bytes, endian: str, nodes_of: Callable[[int], int]
) -> dict[tuple[int, int], list[Any]]:
    words, tables = np.frombuffer(data, endian + "i4", len(data) // 4), defaultdict(list)
    while count > 0:
        kind, members, tag_count = words[:3].tolist()
        end = 3 + members * (1 + tag_count + nodes_of(kind))
        if not (members > 0 and tag_count >= 0 and end <= len(words)):
            raise ValueError("a count in $Elements is more than the file holds, or not positive")
        tables[kind, tag_count].append(words[3:end].reshape(members, -1)[:, 1:].astype(int))
        words, count = words[end:], count - members
    return tables
