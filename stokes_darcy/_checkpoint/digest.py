"""Checking that a resumed problem has the checkpoint's parameters, initial values and past data.

Inputs are functions, and cells may be renumbered, so what is compared are *sums*: for each field
of a vector, a weighted sum that keeps its signs, and one that gives its size. Checkpoints store
them, so a change here needs a new format version.
"""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._mesh.layout import Layout
from .._physics import junction
from .._system.data import NotFinite
from .._system.nodes import node_positions
from ..core.datatypes import Array, just_before

Sums = list[list[float]]
# Times at which the data are compared: over a run, at the ends of steps in one save, and in all.
# Each costs one evaluation of the data, so a resume takes seconds at most.
_EVEN_SAMPLES, _MOST_STEPS, _MOST_KEPT = 100, 300, 2000


def agree(ours: Any, theirs: Any, share: float = 1e-9, size: Any = 0.0) -> bool:
    """Tell whether two records agree, to `share` of their largest number or of `size`.

    NaN agrees with all.
    """
    if isinstance(ours, list) and isinstance(theirs, list):
        numbers = [abs(entry) for entry in (*ours, *theirs) if isinstance(entry, float)]
        sizes = np.fmax(np.fmax.reduce([0.0, *numbers]), size) + np.zeros(len(ours))
        pairs = zip(ours, theirs, sizes, strict=False)
        return len(ours) == len(theirs) and all(agree(a, b, share, s) for a, b, s in pairs)
    if isinstance(ours, float) and isinstance(theirs, float):
        return not abs(ours - theirs) > share * max(abs(ours), size)
    return bool(ours == theirs)


class ProblemDigest:
    """The sums of a run's initial values, of its matrices, and of its data at the times so far."""

    kind = "flow"
    _in_matrices = "conductivity, storativity, eddy_viscosity, a resistance, a yield or terms"
    _in_data: ClassVar[dict[tuple[str, str], str]] = {
        ("loads", "velocity"): "force, or boundary values of an open boundary",
        ("loads", "head"): "source, or wells or boundary values of a flux",
        ("values", "velocity"): "boundary values",
        ("values", "head"): "boundary values",
    }

    def __init__(self, system: Any, initial: Array | None, from_result: bool) -> None:
        self._system, self._initial, self._from_result = system, initial, from_result
        self._saved_initial: dict[str, Any] | None = None
        self._sampled = 0.0
        self._samples: list[tuple[float, Sums]] = []
        self._rows = [(kind, name) for kind in ("loads", "values") for name in system.fields]

    def parameters(self) -> dict[str, Any]:
        model = self._system.model
        return {
            "the mesh": mesh_parameters(model.layout),
            "elements": model.elements,
            "degree": None if model.degree == 2 else model.degree,  # version 1 has no such key
            "viscous_form": model.viscous_form,
            "viscosity": float(model.viscosity),
            "gravity": float(model.gravity),
            "alpha": float(model.alpha),
            "inertia": model.inertia or None,
            "slope": model.slope or None,
            "wells": [[str(well.name), well.ends.tolist()] for well in model.wells] or None,
            "terms": None if model.terms is None else True,
            "the kinds of boundary condition": sorted(
                [tag, type(b).__name__] for b in model.boundaries for tag in b.tags
            ),
        }

    def forget(self, time: float, changed: Any) -> None:
        """Forget the data before `time`, since the user has assigned a variable in them."""
        self._sampled, self._samples = time, []
        if any(name.startswith("initial_") for name in changed) or self._system.model.exact:
            self._initial = self._saved_initial = None

    def until(self, time: float, t_end: float, steps: list[float]) -> dict[str, Any]:
        """Return the digest at `time`.

        The data are sampled there, at the ends of `steps`, and between.
        """
        begin = self._sampled
        times = [step for step in steps if begin < step < time]
        times = times[:: 1 + len(times) // _MOST_STEPS]
        count = math.ceil(_EVEN_SAMPLES * (time - begin) / t_end)
        times += [begin + (time - begin) * (m + 0.618) / count for m in range(count)]
        self._samples += [(at, self._data(at)) for at in sorted(times * self._data_change)]
        self._samples, self._sampled = self._samples[:: 1 + len(self._samples) // _MOST_KEPT], time
        return {
            "initial": self._saved_initial or self._initial_sums(),
            "matrices": self._matrices,
            "jumps": [jump for jump in self._system.model.jumps if jump < time],
            "data": [*self._samples, (time, self._data(time))],
        }

    def ahead(self, time: float, end: float) -> list[tuple[float, Sums]]:
        """Sample the data in the rest of a step that has been reported up to `time`."""
        times = [time + (end - time) * share for share in (0.382, 1.0)] if end > time else []
        return [(at, self._data(at)) for at in times]

    def has_same_data(self, ahead: list[tuple[float, Sums]]) -> bool:
        end = ahead[-1][0] if ahead else self._sampled
        has_jump = any(self._sampled <= jump < end for jump in self._system.model.jumps)
        return not has_jump and all(agree(self._data(at), old) for at, old in ahead)

    def compare(self, saved: dict[str, Any] | None, time: float) -> list[str]:
        """Say how this problem differs from the digest `saved` at `time`, and continue that one."""
        ours, differences = self._initial_sums(), []
        self._initial, self._sampled = None, time
        if saved is None:
            return []
        theirs = self._saved_initial = saved["initial"]
        self._samples, added = saved["data"], self._system.equations.added
        if saved.get("is_old") and (added.directions or added.totals):
            for _, sums in self._samples:  # their values at shared nodes followed another rule
                sums[self._rows.index(("values", "velocity"))] = [math.nan, math.nan]
        # A script that only continues a run need not give its `start` again.
        if ours and theirs and (ours["from_result"] or not theirs["from_result"]):
            from_solver = ours["from_result"] or theirs["from_result"]
            kind, share = ("energy", 1e-5) if from_solver else ("fields", 1e-7)
            if not agree(ours[kind], theirs[kind], share):
                differences.append("its initial values")
        if not agree(self._matrices, saved["matrices"], 1e-8):
            differences.append(self._in_matrices)
        if saved["jumps"] != [jump for jump in self._system.model.jumps if jump < time]:
            differences.append(f"its jumps before t = {time:.9g}")
        sizes = np.fmax.reduce([sums for _, sums in self._samples] or [[[0, 0]]])[:, 1]
        for at, sums in self._samples:
            for row, new, old, size in zip(self._rows, self._data(at), sums, sizes, strict=True):
                if not agree(new, old, size=size):
                    part = self._in_data.get(row, "terms")
                    return [*differences, f"{part}, in its data at t = {at:.9g}"]
        return differences

    @property
    def _data_change(self) -> bool:
        return not self._system.has_steady_data

    def _initial_sums(self) -> dict[str, Any] | None:
        if self._initial is None:
            return None
        system, values = self._system, self._initial[self._system.unknowns].copy()
        values[system.pressure] = 0
        # A solver leaves noise in a field at rest, so its states are compared as a whole.
        energy = np.sum(self._sums(values * np.sqrt(system.matrices.mass_diagonal)), axis=0)
        fields = self._sums(values)
        return {"from_result": self._from_result, "fields": fields, "energy": [energy.tolist()]}

    def _data(self, time: float) -> Sums:
        system = self._system
        try:
            data = system.data(just_before(time))
        except NotFinite:
            return [[0.0, 0.0]] * len(self._rows)
        prescribed = np.zeros(system.matrices.size)
        prescribed[system.fixed] = data[system.boundary]
        return self._sums(data[system.unknowns]) + self._sums(prescribed)

    @cached_property
    def _matrices(self) -> Sums:
        """M, A without what follows from the conditions alone, and the user's terms."""
        matrices, sums = self._system.matrices, []
        within = [term.within for name, term in matrices.terms.items() if name != junction.NAME]
        for parts in filter(None, [[matrices.mass], within, matrices.terms.get("terms")]):
            for field in matrices.fields.values():
                probe = np.zeros(matrices.size)
                probe[field] = self._weights[field]
                sums += self._sums(np.sum([part @ probe for part in parts], axis=0))
        return sums

    def _sums(self, values: Array) -> Sums:
        fields = self._system.fields.values()
        sums = [[self._weights[f] @ values[f], np.abs(values[f]).sum()] for f in fields]
        return list(self._system.matrices.comm.allreduce(np.array(sums)).tolist())

    @cached_property
    def _weights(self) -> Array:
        fields, layout = self._system.equations.fields, self._system.model.layout
        return np.concatenate([weights_of(field.space, layout) for field in fields])


def mesh_parameters(layout: Layout) -> list[Any]:
    regions = [[region.side, region.cells, region.size] for region in layout.regions]
    return [[patch.side, patch.facets, patch.size] for patch in layout.patches] + regions


def weights_of(space: Any, layout: Layout) -> Array:
    """Make irregular weights that are tied to the nodes' places, and not to their numbers."""
    low, high = np.transpose(layout.bounds)
    rates = np.array([37.1, 91.7, 53.3][: len(low)])
    rates = np.where(layout.periods, 2 * np.pi * np.round(rates / (2 * np.pi)), rates)
    phase = (node_positions(space) - low) / (high - low) @ rates
    return np.asarray(1.5 + np.sin(phase[:, None] + np.arange(space.block_size)).ravel())
