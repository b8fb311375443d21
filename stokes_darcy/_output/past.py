"""Telling whether a run that is resumed would have had the past of the one that was saved.

Checkpoints store these digests: a change here needs a new format version.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._discrete.forcing import NotFinite
from .._model.conditions import Discharge, Slip
from ..timestepping.datatypes import Array, just_before
from .matching import node_positions
from .observer import Observer

Digest = list[list[float]]
_EVEN_SAMPLES, _MOST_STEPS, _MOST_KEPT = 100, 300, 2000
_VELOCITIES = 3  # the row of a digest of data that has the prescribed ones


class Past:
    """Digests of a run's initial values, its matrices, and its data at the times so far."""

    def __init__(self, observer: Observer, initial: Array | None, from_result: bool) -> None:
        self._observer, self._system = observer, observer.system
        self._initial, self._from_result = initial, from_result
        self._saved_initial: dict[str, Any] | None = None
        self._sampled = 0.0
        self._samples: list[tuple[float, Digest]] = []

    def forget(self, time: float, changed: set[str]) -> None:
        """The user has assigned an input, so the problem no longer tells what came before."""
        self._sampled, self._samples = time, []
        if any(name.startswith("initial_") for name in changed) or self._system.model.exact:
            self._initial = self._saved_initial = None

    def record(self, time: float, t_end: float, steps: list[float]) -> dict[str, Any]:
        """The past up to `time`. The data are sampled at the ends of `steps`, and in between."""
        begin = self._sampled
        times = [step for step in steps if begin < step <= time]
        times = times[:: 1 + len(times) // _MOST_STEPS]
        count = math.ceil(_EVEN_SAMPLES * (time - begin) / t_end)
        times += [begin + (time - begin) * (m + 0.618) / count for m in range(count)]
        if self._system.forcing.is_steady:
            times = times[: 0 if self._samples else 1]
        self._samples += [(at, self._data(at)) for at in sorted(times)]
        self._samples, self._sampled = self._samples[:: 1 + len(self._samples) // _MOST_KEPT], time
        return {
            "initial": self._saved_initial or self._initial_record(),
            "matrices": self._matrices,
            "jumps": [jump for jump in self._system.model.jumps if jump < time],
            "data": self._samples,
        }

    def ahead(self, time: float, end: float) -> list[tuple[float, Digest]]:
        """Samples of the data in the rest of a step that has been reported up to `time`."""
        times = [time + (end - time) * share for share in (0.382, 1.0)] if end > time else []
        return [(at, self._data(at)) for at in times]

    def is_ahead_alike(self, saved: list[tuple[float, Digest]]) -> bool:
        end = saved[-1][0] if saved else self._sampled
        has_jump = any(self._sampled <= jump < end for jump in self._system.model.jumps)
        return not has_jump and all(_agree(self._data(at), old, 1e-9) for at, old in saved)

    def take_up(self, saved: dict[str, Any] | None, time: float) -> list[str]:
        """Continue the past that was `saved` at `time`, and say how ours differs from it."""
        ours, differences = self._initial_record(), []
        self._initial, self._sampled = None, time
        if saved is None:
            return []
        theirs = self._saved_initial = saved["initial"]
        self._samples = saved["data"]
        if saved.get("is_old") and self._system.model.boundaries_of(Slip, Discharge, side="fluid"):
            for _, digest in self._samples:  # their values at shared nodes followed another rule
                digest[_VELOCITIES] = [math.nan, math.nan]
        # A script that only continues a run need not give its `start` again.
        if ours and theirs and (ours["from_result"] or not theirs["from_result"]):
            from_solver = ours["from_result"] or theirs["from_result"]
            kind, share = ("energy", 1e-5) if from_solver else ("fields", 1e-7)
            if not _agree(ours[kind], theirs[kind], share):
                differences.append("its initial values")
        if not _agree(self._matrices, saved["matrices"], 1e-8):
            differences.append("conductivity, storativity, a resistance or terms")
        if saved["jumps"] != [jump for jump in self._system.model.jumps if jump < time]:
            differences.append(f"its jumps before t = {time:.9g}")
        sizes = np.fmax.reduce([digest for _, digest in self._samples] or [[[0, 0]]])[:, 1]
        for at, digest in self._samples:
            if not _agree(self._data(at), digest, 1e-9, sizes):
                return [*differences, f"its data at t = {at:.9g}, before the saved time"]
        return differences

    def _initial_record(self) -> dict[str, Any] | None:
        if self._initial is None:
            return None
        system = self._system
        values = self._initial[system.flow] * (system.matrices.unit_level == 0)
        values[system.fields[2]] = self._initial[system.fields[2]]
        # A solver leaves noise in a field at rest, so its states are compared as a whole.
        energy = np.sum(self._digest(values * np.sqrt(system.matrices.mass_diagonal)), axis=0)
        fields = self._digest(values)
        return {"from_result": self._from_result, "fields": fields, "energy": [energy.tolist()]}

    def _data(self, time: float) -> Digest:
        system = self._system
        try:
            data = system.data(just_before(time))
        except NotFinite:
            return [[0.0, 0.0]] * 6
        prescribed = np.zeros(system.matrices.size)
        prescribed[system.forcing.fixed] = data[system.boundary]
        return self._digest(data[system.flow]) + self._digest(prescribed)

    @cached_property
    def _matrices(self) -> Digest:
        matrices, digests = self._system.matrices, []
        for matrix in filter(None, (matrices.mass, matrices.plain_stiffness, matrices.terms)):
            for field in matrices.fields:
                probe = np.zeros(matrices.size)
                probe[field] = self._weights[field]
                digests += self._digest(matrix @ probe)
        return digests

    def _digest(self, values: Array) -> Digest:
        """For each field, a weighted sum that keeps its signs, and one that gives its size."""
        sums = [
            [self._weights[f] @ values[f], np.abs(values[f]).sum()] for f in self._system.fields
        ]
        return self._system.matrices.comm.allreduce(np.array(sums)).tolist()

    @cached_property
    def _weights(self) -> Array:
        """Irregular, and tied to the nodes' places, not to their numbers."""
        low, high = np.transpose(self._system.model.layout.bounds)
        parts = []
        for space in self._observer.spaces:
            phase = (node_positions(space) - low) / (high - low) @ [37.1, 91.7, 53.3][: len(low)]
            parts.append(1.5 + np.sin(phase[:, None] + np.arange(space.block_size)).ravel())
        return np.concatenate(parts)


def _agree(ours: Digest, theirs: Digest, share: float, sizes: Any = 0.0) -> bool:
    if len(ours) != len(theirs):
        return False
    sizes = np.maximum(sizes, np.maximum(ours, theirs)[:, 1])
    return not (np.abs(np.subtract(ours, theirs)) > share * sizes[:, None]).any()  # NaN agrees
