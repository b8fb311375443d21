"""The reactions between species: reading their rates, and evaluating them for Newton's method.

The rates are evaluated at the nodes, and multiplied by the mass matrix. So a linear rate acts
exactly as `decay` does, and in still water each node is a batch reactor.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from .._inputs.reader import Reader, compiling, depends_on_time
from .._mesh.layout import BOTH
from .._physics.forms import cell_sizes
from .._physics.model import Model
from .._support import checks
from .._support.internals import kept_interpolation
from .._support.parallel import anywhere, total
from .._system.operators import local_matrix
from ..core.datatypes import Array
from ._tracer import Tracer, TracerModel

# What stands for zero, at which a rate such as √c has no finite slope: a fraction of the species'
# size, or a tiny number while that is unknown.
_ZERO, _TINY, _NO_FLOOR = 1e-13, 1e-80, -1e300
_UNDERSHOOT = 0.25  # of the positive amount: a front within one cell stays below this
_PROBES = (1e-6, 1e-3, 1.0, 1e3)  # values at which rates are compared, whatever their unit


def read_species(given: Any, reactions: Any, flow: Model) -> tuple[list[TracerModel], list[Any]]:
    """Read a `Tracer` or a dictionary of them. Return their models, and the rates' symbols."""
    reader, models, is_alone = Reader(flow.domain, flow.degree), [], not isinstance(given, Mapping)
    for name, tracer in [(None, given)] if is_alone else given.items():
        checks.instance("tracer" if is_alone else f"the species {name!r}", tracer, Tracer)
        try:
            models.append(TracerModel(tracer, flow, reader, name))
        except (TypeError, ValueError) as error:
            error.args = error.args if is_alone else (f"for the species {name!r}, {error}",)
            raise
    if not models:
        raise ValueError("the dictionary of species is empty: give it a Tracer for each name")
    # UFL's own kind, since the reader would replace Firedrake's Functions by copies.
    symbols = [ufl.Coefficient(model.space.ufl_function_space()) for model in models]
    if reactions is not None:
        rates = _called(
            reactions, dict(zip([m.name for m in models], symbols, strict=True)), is_alone
        )
        for model in models:
            label = "reactions" if is_alone else f"reactions[{model.name!r}]"
            model.rate = reader.read(label, rates.get(model.name, 0), BOTH, rest=0)
    return models, symbols


def _called(reactions: Any, symbols: dict[Any, Any], is_alone: bool) -> Mapping[Any, Any]:
    """Call the user's function, and return its rates by the species' names."""
    if not callable(reactions):
        raise TypeError(f"reactions must be a function of the values c, not {reactions!r}")
    try:
        rates = {None: reactions(symbols[None])} if is_alone else reactions(symbols)
    except KeyError as error:
        raise ValueError(f"reactions asks for {error}, but the species are {[*symbols]}") from error
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"reactions failed on symbolic values: {error}. Use Firedrake's exp, max_value and "
            "conditional in place of those of math or numpy, and of `if`"
        ) from error
    if not isinstance(rates, Mapping) or not rates.keys() <= symbols.keys():
        found = [*rates] if isinstance(rates, Mapping) else f"a {type(rates).__name__}"
        raise ValueError(
            f"reactions must return a dictionary of rates by the species {[*symbols]}, not {found}"
        )
    return rates


class Reactions:
    """Minus the rates, as a `Term` for Newton's method. Its unknowns are the values over `sizes`.

    The elements undershoot at a front, where a rate such as c / (K + c) would meet its pole. So
    for a species that cannot be negative, the rates go on along their tangent below zero. That is
    linear in the rates, and so keeps any stoichiometry.
    """

    def __init__(self, models: Sequence[TracerModel], symbols: list[Any], offsets: Array) -> None:
        self._model, self._offsets, count = models[0], offsets[:, None], len(models)
        self.strength, self.sizes = fd.Constant(1.0), np.ones((count, 1))
        self._values = [fd.Function(self._model.space) for _ in models]
        self._floors = [fd.Constant(0.0) for _ in models]
        self.is_sized, self.has_floor = np.zeros(count, bool), np.ones(count, bool)
        """For each species, whether its size is known, and whether it cannot be negative."""
        given = [fd.Constant(0) if model.rate is None else model.rate for model in models]
        self.is_timed = any(map(depends_on_time, given))

        values = [ufl.variable(value) for value in self._values]
        above = list(map(ufl.variable, map(ufl.max_value, values, self._floors)))
        at = dict(zip(symbols, above, strict=True))
        true = [ufl.replace(rate, at) for rate in given]
        rates = [
            r + sum(ufl.diff(r, a) * (v - a) for a, v in zip(above, values, strict=True))
            for r in true
        ]
        empty = [
            ufl.replace(r, at | {s: fd.Constant(0)}) for r, s in zip(given, symbols, strict=True)
        ]
        self._rates, self._signs = self._kernel(rates), self._kernel([*true, *empty])
        self._slopes = self._kernel([ufl.diff(rate, value) for rate in rates for value in values])
        corners = self._model.domain.dim + 1
        self._of_a_cell = (1 + np.eye(corners)) / (corners * (corners + 1))  # its mass matrix
        self._volumes = cell_sizes(self._model.cells)[:, None]

    def move_to(self, values: Array) -> None:
        zeros = np.where(self.is_sized, _ZERO * self.sizes[:, 0], _TINY)
        self._load(values.reshape(len(self.sizes), -1) * self.sizes + self._offsets, zeros)

    def gains(self) -> Array:
        """Return a row of loads for each species, in its own units."""
        rates = self._rates().reshape(len(self.sizes), len(self._volumes), -1)
        gains = float(self.strength) * self._volumes * (rates @ self._of_a_cell)
        return np.asarray(gains.reshape(len(self.sizes), -1))

    def vector(self) -> Array:
        return np.ravel(-self.gains() / self.sizes)

    def jacobian(self, is_picard: bool) -> Any:
        """Assemble the Jacobian. For a saturating rate it serves as Picard's matrix too."""
        count, cells = len(self.sizes), len(self._volumes)
        slopes = self._slopes().reshape(count, count, cells, 1, -1)
        factors = -float(self.strength) * (self.sizes.T / self.sizes)[..., None, None, None]
        entries = factors * slopes * self._volumes[..., None] * self._of_a_cell
        rows = csr_array(
            (entries.ravel(), self._pattern), shape=(count * cells * entries.shape[-1],) * 2
        )
        return local_matrix(rows, self._model.domain.comm)

    def allowed(self, values: Array) -> list[list[float]]:
        """List for each species the values towards which its rate can take it, from `values`.

        A loss stops at zero, unless it goes on when nothing is left, or the species has no floor.
        """
        self._load(values + self._offsets)
        found, comm = [], self._model.domain.comm
        for rate, empty, floor in zip(*np.split(self._signs(), 2), self.has_floor, strict=True):
            stops = floor and not anywhere(comm, empty < 0)
            ends = {math.inf: rate > 0, 0.0 if stops else -math.inf: rate < 0}
            found.append([end for end, where in ends.items() if anywhere(comm, where)])
        return found

    def is_on_a_negative_branch(self) -> Any:
        """Tell for each species whether it is far below a floor that its rate does not cross.

        The tangents give a rate of growth such solutions, which the true equations do not have.
        """
        means = np.array(
            [value.dat.data_ro.reshape(len(self._volumes), -1).mean(1) for value in self._values]
        )
        amounts = np.array([np.maximum(sign * means, 0) @ self._volumes[:, 0] for sign in (-1, 1)])
        below, above = total(self._model.domain.comm, amounts)
        return self.has_floor & (below > _UNDERSHOOT * above + 1e-60)

    def samples(self) -> Array:
        """Evaluate the rates at some fixed values, with a row for each species and each value."""
        rows = []
        for probe in _PROBES:
            self._load(probe * (1 + np.sqrt(np.arange(len(self.sizes))))[:, None])
            rows.append(np.nan_to_num(self._rates(), posinf=0, neginf=0))
        return np.concatenate(rows)

    @cached_property
    def _pattern(self) -> tuple[Any, Any]:
        """The row and the column of each of the Jacobian's entries."""
        nodes = np.arange(self.sizes.size * self._volumes.size * len(self._of_a_cell))
        nodes = nodes.reshape(len(self.sizes), len(self._volumes), -1)
        rows, columns = np.broadcast_arrays(nodes[:, None, :, :, None], nodes[None, :, :, None])
        return rows.ravel(), columns.ravel()

    def _load(self, values: Array, zeros: Any = _TINY) -> None:
        floors = np.where(self.has_floor, zeros, _NO_FLOOR)
        for function, constant, row, floor in zip(
            self._values, self._floors, values, floors, strict=True
        ):
            function.dat.data_wo[:] = row
            constant.assign(floor)

    def _kernel(self, parts: list[Any]) -> Callable[[], Array]:
        """Return a call that evaluates each of `parts` at the nodes, as a row."""
        space = self._model.space
        vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=len(parts))
        with compiling("reactions"):
            run = kept_interpolation(expand_derivatives(ufl.as_vector(parts)), vectors)
        return lambda: np.array(run().dat.data_ro.reshape(-1, len(parts)).T)
