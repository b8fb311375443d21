"""A problem's data as shapes in space times functions of time."""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from .._inputs.formulas import is_a_number
from .._inputs.series import Clock
from .._physics.model import Model
from .._support.errors import NotReducible

_MOST_FACTORS = 100  # products of sums multiply their number; beyond this, steps are cheaper
_ONE = ufl.as_ufl(1)
_LINEAR = (
    *(c.Sum, c.ListTensor, c.Indexed, c.ComponentTensor, c.IndexSum, c.Variable, c.Conj),
    *(c.Transposed, c.Trace, c.Sym, c.Skew, c.Grad, c.Div, c.Curl),
)
_BILINEAR = (c.Product, c.Dot, c.Inner, c.Outer, c.Cross)


def time_factors(model: Model) -> list[Any]:
    """Find the functions of t that, with 1, multiply the shapes in x of all the inputs."""
    found: dict[Any, None] = {}
    for name, value in model.drivers:
        if model.exact is not None:  # its inputs contain derivatives by t
            value = ufl.algorithms.expand_derivatives(value)
        if (factors := _Separation(value).factors[value]) is None:
            raise NotReducible(f"{name} is not a sum of shapes in space times functions of time")
        found |= dict.fromkeys(factors)
    return [factor for factor in found if factor != _ONE]


class _Separation:
    """The `factors` of each part of an expression, or None for one that mixes x and t."""

    def __init__(self, expression: Any) -> None:
        self._has_time: dict[Any, bool] = {}
        self._is_number: dict[Any, bool] = {}
        self.factors: dict[Any, list[Any] | None] = {}
        for node in unique_post_traversal(expression):
            operands = node.ufl_operands
            self._has_time[node] = isinstance(node, Clock) or any(map(self._has_time.get, operands))
            self._is_number[node] = is_a_number(node, (self._is_number[o] for o in operands))
            found = self._factors_of(node) if self._has_time[node] else [_ONE]
            found = found and list(dict.fromkeys(found))
            self.factors[node] = found if found and len(found) <= _MOST_FACTORS else None

    def _factors_of(self, node: Any) -> list[Any] | None:
        operands = node.ufl_operands
        parts = [self.factors[o] for o in operands if not isinstance(o, c.MultiIndex | c.Label)]
        timed = [self._has_time[operand] for operand in operands]
        # Constants are left to the shapes where they can be, since a user may assign them.
        scales = isinstance(node, c.Sum | c.Product) and not all(timed)
        scales |= isinstance(node, c.Division) and not timed[1]
        if self._is_number[node] and not scales:
            return [node]
        if isinstance(node, _LINEAR) or (isinstance(node, c.Conditional) and not timed[0]):
            return _union(parts)
        if isinstance(node, _BILINEAR):
            return _products(parts)
        if isinstance(node, c.Division) and not timed[1]:
            return parts[0]
        if isinstance(node, c.Division) and self._is_number[operands[1]]:
            return _products([parts[0], [1 / operands[1]]])
        if isinstance(node, c.Conditional) and self._is_number[operands[0]]:
            cases = [ufl.conditional(operands[0], *values) for values in [(1, 0), (0, 1)]]
            return _union(_products([[a], b]) for a, b in zip(cases, parts[1:], strict=True))
        if isinstance(node, c.Power) and operands[1] in map(ufl.as_ufl, (2, 3, 4)):
            return _products([parts[0]] * int(operands[1]))
        if isinstance(node, c.Sin | c.Cos) and (phase := self._phase(operands[0])) is not None:
            return [ufl.sin(phase), ufl.cos(phase)]  # a travelling wave
        return None

    def _phase(self, node: Any) -> Any:
        """Return b(t), if `node` is a(x) + b(t)."""
        if not self._has_time[node]:
            return 0
        if self._is_number[node]:
            return node
        if not isinstance(node, c.Sum | c.Product | c.Division):
            return None
        first, second = node.ufl_operands
        if isinstance(node, c.Sum):
            phases = self._phase(first), self._phase(second)
            return None if any(phase is None for phase in phases) else sum(phases)
        if isinstance(node, c.Product) and self._has_time[second]:
            first, second = second, first
        if self._has_time[second] or not self._is_number[second]:
            return None
        if (phase := self._phase(first)) is None:
            return None
        return phase * second if isinstance(node, c.Product) else phase / second


def _union(parts: Iterable[Any]) -> list[Any] | None:
    parts = list(parts)
    return None if None in parts else [factor for part in parts for factor in part]


def _products(parts: list[Any]) -> list[Any] | None:
    if None in parts or np.prod([len(part) for part in parts]) > _MOST_FACTORS**2:
        return None
    return [math.prod(factors) for factors in product(*parts)]
