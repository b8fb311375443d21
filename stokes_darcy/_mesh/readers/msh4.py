"""Checking the counts in Gmsh's format 4, since Gmsh's reader trusts them and may crash."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

_SECTION = re.compile(
    rb"\$(MeshFormat|PhysicalNames|Entities|PartitionedEntities|Nodes|Elements)\r?\n(.*?)\$End\1",
    re.DOTALL,
)


def checked_sections(content: bytes, version: float, nodes_of: Callable[[int], int]) -> bytes:
    """Return the sections that describe the mesh, if each holds what its counts say."""
    sections = list(_SECTION.finditer(content))
    header, *rest = sections[0][2].split(b"\n", 1)
    _, binary, size = header.split()
    order = None if binary == b"0" else "little" if rest[0][0] == 1 else "big"
    for section in sections[1:]:
        name, body = section[1].decode(), section[2]
        if name == "PhysicalNames":
            count, *names = body.splitlines()
            if int(count) != len(names):
                raise ValueError(f"it lists {len(names)} names, and says that it has {int(count)}")
            continue
        cursor = _Cursor(name, body, order, int(size))
        if name.endswith("Entities"):
            _entities(cursor, version, partitioned=name != "Entities")
        else:
            _blocks(cursor, version, nodes_of if name == "Elements" else None)
    return b"".join(section[0] + b"\n" for section in sections)


class _Cursor:
    """A cursor in a section of text, or of binary numbers with this byte `order`."""

    def __init__(self, name: str, body: bytes, order: Any, size: int) -> None:
        self.name, self._body, self._order, self._at = name, body, order, 0
        self._widths = {"int": 4, "size": size, "double": 8}
        if order is None:
            self._numbers = np.fromstring(body, sep=" ")
            self._widths = dict.fromkeys(self._widths, 1)
        self._end = len(body) if order else len(self._numbers)

    def skip(self, kind: str, count: int) -> None:
        self._at += count * self._widths[kind]
        if count < 0 or self._at > self._end:
            raise ValueError(f"a count in ${self.name} is more than the file holds, or negative")

    def read(self, kind: str) -> int:
        begin = self._at
        self.skip(kind, 1)
        if self._order is None:
            return int(self._numbers[begin])
        return int.from_bytes(self._body[begin : self._at], self._order, signed=True)


def _entities(cursor: _Cursor, version: float, partitioned: bool) -> None:
    if partitioned:
        cursor.skip("size", 1)
        cursor.skip("int", 2 * cursor.read("size"))  # ghosts
    for dim, count in enumerate([cursor.read("size") for _ in range(4)]):
        cursor.skip("int", min(count, 0))
        for _ in range(count):
            cursor.skip("int", 3 if partitioned else 1)
            if partitioned:
                cursor.skip("int", cursor.read("size"))
            cursor.skip("double", 3 if dim == 0 and version > 4 else 6)
            for _ in range(2 if dim else 1):  # its groups, and the entities that bound it
                cursor.skip("int", cursor.read("size"))


def _blocks(cursor: _Cursor, version: float, nodes_of: Callable[[int], int] | None) -> None:
    """Check the blocks of the nodes, or with `nodes_of` those of the elements."""
    blocks, claimed, listed = cursor.read("size"), cursor.read("size"), 0
    cursor.skip("size", 2 if version > 4 else 0)
    tag = "size" if version > 4 else "int"
    for _ in range(blocks):
        first, second, kind = (cursor.read("int") for _ in range(3))
        count, dim = cursor.read("size"), first if version > 4 else second
        cursor.skip(tag, count * (1 + nodes_of(kind) if nodes_of else 1))
        if not nodes_of:  # then `kind` says whether parametric coordinates follow
            cursor.skip("double", count * (3 + dim * bool(kind)))
        listed += count
    if listed != claimed:
        raise ValueError(f"it lists {listed} {cursor.name.lower()}, and says that it has {claimed}")
