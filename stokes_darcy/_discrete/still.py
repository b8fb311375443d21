"""Still water, which a solve takes out of its problem.

Water is so nearly inviscid that the rounding error in the gradient of a uniform pressure would
drive a flow of up to 1e-9 m/s.
"""

from typing import Any

import numpy as np

from ..timestepping.datatypes import Array
from .matrices import Matrices

_ROUNDING = 1e-13  # of the largest entry; the tables of the elements are good to about 1e-15


class StillWater:
    """The state e at a level of one, and its load (A + C) e, with that rounding error removed."""

    def __init__(self, matrices: Matrices, fixed: Any) -> None:
        self._matrices, self._velocity, self.state = (
            matrices,
            matrices.fields[0],
            matrices.unit_level,
        )
        self._load = matrices.stiffness @ self.state + matrices.coupling @ self.state
        parts = self._load, matrices.crossing @ self.state
        largest = max(np.abs(part[self._velocity]).max(initial=0.0) for part in parts)
        self._least = _ROUNDING * max(matrices.comm.allgather(largest))
        self._load[self._velocity] *= np.abs(self._load[self._velocity]) > self._least
        self._open = np.setdiff1d(np.flatnonzero(self._load[self._velocity]), fixed)
        self._square = matrices.dot(self._load[self._open], self._load[self._open])
        self.is_open = self._square > 0
        """Whether the data can give the water a level."""

    def split(self, loads: Array) -> tuple[float, Array]:
        """The level that best balances the fluid's `loads`, and the loads that it leaves."""
        if not self.is_open:
            return 0.0, loads
        level = self._matrices.dot(self._load[self._open], loads[self._open]) / self._square
        rest = loads - level * self._load
        rest[self._open] *= np.abs(rest[self._open]) > self._least * abs(level)
        return level, rest
