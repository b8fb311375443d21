"""The checkpoint file. docs/output.md has the format."""

import json
import os
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from .._mesh.domain import Domain, arrays_of, domain_from, layout_of
from .._mesh.layout import SIDES
from .._mesh.regrouping import from_arrays
from .._mesh.tagged import TaggedMesh
from .._support.checks import File
from .._support.errors import writing
from .._support.parallel import on_root
from .._system.equations import Field
from .._system.system import DiscreteSystem
from ..core.datatypes import Array, Level, just_before
from .matching import matching
from .migration import Header, migrated

FORMAT_VERSION = 3
_GROUP = "stokes_darcy"
_HEADER = f"{_GROUP}/record"
# What Firedrake stores beside the fields: 0.4 MB, and 300 to 500 bytes a cell, were measured.
_BYTES_FIXED, _BYTES_A_CELL = 600_000, 1000
_ROWS_AT_ONCE = 100_000  # for a checksum: a few megabytes, so that no field is read whole
_OLDER_ONE = "Resume from another copy, or start the run again"


def load_domain(path: File, *, comm: Any = fd.COMM_WORLD) -> Domain:
    """Read the domain on which a checkpoint was computed.

    Parameters
    ----------
    path
        The checkpoint file.
    comm
        The MPI communicator. The default is that of all ranks.

    Returns
    -------
    Domain
        The mesh, with the names of its regions and boundaries.

    Raises
    ------
    FileNotFoundError, ValueError
        If the file is missing, damaged or of a newer format.
    """
    path = Path(path).expanduser()
    layout = on_root(comm, lambda: read_header(path)["layout"])

    def read() -> TaggedMesh:
        with h5py.File(path) as file:
            arrays = {name: data[()] for name, data in file[f"{_GROUP}/mesh"].items()}
        return from_arrays(layout, arrays)

    fluid, porous = ([r["number"] for r in layout["regions"] if r["side"] == s] for s in SIDES)
    return domain_from(read, fluid, porous, comm, layout.get("periodic"))


def write_checkpoint(
    path: Path, system: DiscreteSystem, domain: Domain, levels: Sequence[Level], header: Header
) -> None:
    """Replace `path` in one move, so that a kill at any moment leaves a whole file."""
    equations, layout, comm, last = system.equations, layout_of(domain), domain.comm, levels[-1]
    own_pressure, accounts = last.multiplier is None, slice(system.volumes.start, system.size)
    header = header | {
        "layout": asdict(layout),
        "datum": equations.offset,
        "levels": [
            dict(time=a.time, order=a.order, accounts=a.values[accounts].tolist()) for a in levels
        ],
        "multiplier_time": last.time if own_pressure else last.multiplier_time,
    }
    tables, draft = header["tables"], _draft(path)
    text = json.dumps(header | {"tables": {n: list(t) for n, t in tables.items()}}, default=_plain)
    size = len(text) + sum(column.nbytes for table in tables.values() for column in table.values())
    size += _BYTES_FIXED + _BYTES_A_CELL * sum(r.cells for r in layout.regions)
    size += 8 * (len(levels) + 1) * equations.space.dim()
    try:
        with writing(f"the checkpoint {path}"):
            on_root(comm, lambda: _check_room(path, size))
            with fd.CheckpointFile(str(draft), "w", comm=comm) as file:
                for m, level in enumerate(levels):
                    for field in equations.fields:
                        values = level.values[system.fields[field.name]]
                        file.save_function(field.function(values), idx=m)
                for field in (field for field in equations.fields if field.is_multiplier):
                    values = last.values[system.pressure] if own_pressure else last.multiplier
                    file.save_function(field.function(values, "multiplier"))
                _write_mesh(file.h5pyfile, domain)
            comm.barrier()
            on_root(comm, lambda: _finish(draft, path, text, tables))
    finally:
        if comm.rank == 0 and draft.is_file():
            draft.unlink()


def _check_room(path: Path, size: int) -> None:
    """Check that the disk has room.

    HDF5 cannot close a file after a failed write, and then hangs.
    """
    check_writable(path)
    with _draft(path).open("wb") as draft:
        for written in range(0, size, 2**20):  # zeros, since only some systems can reserve room
            draft.write(bytes(min(2**20, size - written)))
    _draft(path).unlink()


def read_levels(path: Path, system: DiscreteSystem, domain: Domain, header: Header) -> list[Level]:
    fields, layout, matches = system.equations.fields, layout_of(domain), {}
    with fd.CheckpointFile(str(path), "r", comm=domain.comm) as file:
        names = dict.fromkeys(field.space.mesh().name for field in fields)
        meshes = {name: file.load_mesh(name) for name in names}

        def read(field: Field, name: str, idx: int | None = None) -> Array:
            saved = file.load_function(meshes[field.space.mesh().name], name, idx=idx)
            if field.name not in matches:
                matches[field.name] = matching(saved.function_space(), field.space, layout)
            if (values_of := matches[field.name]) is None:
                raise ValueError(
                    f"{path} is a checkpoint of another problem: it differs in the mesh. "
                    "Use load_domain"
                )
            return values_of(saved)

        # Only the last level's multiplier is ever used again.
        saved = (read(field, "multiplier") for field in fields if field.is_multiplier)
        multiplier, levels = (next(saved, np.empty(0)), header["multiplier_time"]), []
        for m, level in enumerate(header["levels"]):
            parts = [read(field, field.name, m) for field in fields]
            values, time = np.concatenate([*parts, level["accounts"]]), level["time"]
            data = system.data(just_before(time))
            levels.append(Level(time, values, level["order"], data, *multiplier))
    return levels


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a controller's memory may contain numbers, text and lists, not {value!r}")


def _write_mesh(file: h5py.File, domain: Domain) -> None:
    """Write the arrays of the mesh. Each rank writes its own rows."""
    for name, rows in arrays_of(domain).items():
        counts = domain.comm.allgather(len(rows))
        shape, first = (sum(counts), *rows.shape[1:]), sum(counts[: domain.comm.rank])
        dataset = file.create_dataset(f"{_GROUP}/mesh/{name}", shape, rows.dtype)
        if len(rows):
            dataset[first : first + len(rows)] = rows


def _finish(draft: Path, path: Path, text: str, tables: Any) -> None:
    with h5py.File(draft, "r+") as file:
        group = file[_GROUP]
        group.attrs["format_version"] = FORMAT_VERSION
        for name, table in tables.items():
            for number, column in enumerate(table.values()):
                group[f"{name}/{number}"] = column
        text = json.dumps(json.loads(text) | {"checksums": _checksums(file)})
        file.create_dataset(_HEADER, data=np.frombuffer(text.encode(), np.uint8), fletcher32=True)
    with draft.open("r+b") as written:
        os.fsync(written.fileno())
    draft.replace(path)


def file_to_resume(checkpoint: Path | None, resume: File | bool) -> Path | None:
    saved: Path | None
    if not isinstance(resume, bool):
        saved = Path(resume).expanduser()
    elif resume and checkpoint is None:
        raise ValueError("resume=True needs checkpoint=...; or give resume the file's path")
    else:
        saved = checkpoint if resume and checkpoint and checkpoint.exists() else None
    if checkpoint is not None:
        check_writable(checkpoint)
        if checkpoint.exists() and not (saved and saved.exists() and saved.samefile(checkpoint)):
            raise FileExistsError(
                f"checkpoint {checkpoint} exists. Pass resume=True to continue it, or move it away"
            )
    return saved


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"checkpoint {path} is a folder: give the name of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    _draft(path).touch()
    _draft(path).unlink()


def _draft(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def read_header(path: Path) -> Header:
    """Read all but the fields, after checking each part of the file against its checksum."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint {path}. Check the path")
    try:
        with h5py.File(path) as file:
            if _GROUP not in file:
                raise ValueError(f"{path} is not a checkpoint of stokes-darcy. {_OLDER_ONE}")
            if (version := int(file[_GROUP].attrs["format_version"])) <= FORMAT_VERSION:
                return _checked_header(file, version)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not a checkpoint ({error}). {_OLDER_ONE}"
        ) from None
    raise ValueError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release "
        "reads. Upgrade stokes-darcy"
    )


def _checked_header(file: h5py.File, version: int) -> Header:
    header = json.loads(file[_HEADER][()].tobytes())
    if version < 3:
        return migrated(header, version)
    found = _checksums(file)
    for name, checksum in header["checksums"].items():
        if found.get(name) != checksum:
            raise OSError(f"its part {name} does not match its checksum")
    header["tables"] = {
        name: {
            tuple(key) if isinstance(key, list) else key: file[f"{_GROUP}/{name}/{number}"][()]
            for number, key in enumerate(keys)
        }
        for name, keys in header["tables"].items()
    }
    return header


def _checksums(file: h5py.File) -> dict[str, int]:
    """Compute the CRC-32 of each group's and dataset's attributes and values.

    The header has its own.
    """
    found = {}

    def add(name: str, part: Any) -> None:
        checksum = 0
        for key, value in sorted(part.attrs.items()):
            checksum = zlib.crc32(repr((key, np.asarray(value).tolist())).encode(), checksum)
        if isinstance(part, h5py.Dataset) and name != _HEADER:
            for row in range(0, len(part) if part.ndim else 1, _ROWS_AT_ONCE):
                piece = slice(row, row + _ROWS_AT_ONCE) if part.ndim else ()
                checksum = zlib.crc32(np.asarray(part[piece]).tobytes(), checksum)
        found[name] = checksum

    file.visititems(add)
    return found
