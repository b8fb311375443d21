"""From what users give (numbers, tuples, functions) to checked UFL on one side."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from .._mesh.domain import Domain, layout_of, mesh_of
from .._mesh.layout import SIDES, find, unknown
from .grid import NotCovered, Place, needed_at
from .series import Clock, Reading
from .variables import Variables

Shape = tuple[int, ...]
_NAMES_OF_TIME = ("t", "time", "_t")


def contains(expression: Any, kind: Any) -> bool:
    """Tell whether any terminal of `expression` is of this kind."""
    return any(isinstance(term, kind) for term in traverse_unique_terminals(expression))


def depends_on_time(expression: Any) -> bool:
    return contains(expression, Clock)


def depends_on_place(expression: Any) -> bool:
    return contains(expression, (ufl.classes.GeometricQuantity, ufl.Coefficient))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.Zero)


def value_now(expression: Any) -> float:
    """Evaluate a scalar that does not depend on place at the model's time, without compiling it."""
    terms = traverse_unique_terminals(expression)
    clocks = {term: float(term.values()[0]) for term in terms if isinstance(term, Clock)}
    try:
        return float(expression((), clocks))
    except (ArithmeticError, TypeError, ValueError):  # as for the root of a negative number
        return math.nan


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Name the input in the errors that UFL and the form compiler raise without a word."""
    try:
        yield
    except RecursionError:
        raise ValueError(
            f"{name} is nested too deeply to compile, as a long chain of conditionals or sums is. "
            "Put its values in a Function, or in a Constant that your own loop assigns"
        ) from None
    except (AssertionError, NotImplementedError) as error:
        raise ValueError(
            f"Firedrake cannot evaluate {name} ({error!r}). Write it with simpler operations, or "
            "interpolate it into a Function first"
        ) from error


class Reader:
    """A reader of one problem's inputs, which may have been written for `coarser` domains."""

    def __init__(self, domain: Domain, degree: int, coarser: Sequence[Domain] = ()) -> None:
        self.coarser = coarser
        self.meshes = {mesh_of(d, side): mesh_of(domain, side) for d in coarser for side in SIDES}
        """Ours, for each of theirs."""
        self.formulas: dict[str, list[Any]] = {}
        """What each input's function returned, in a form that does not depend on the mesh."""
        self.domain, self.layout, self.variables = domain, layout_of(domain), Variables(domain.comm)
        self.time = self.clock = self.variables.clock
        """What functions are given as t, and the clock in it."""
        self._degree = degree
        self._indicators: dict[int, Any] = {}

    def read(
        self,
        name: str,
        given: Any,
        side: str,
        *shapes: Shape,
        patches: tuple[int, ...] = (),
        rest: Any = None,
    ) -> Any:
        """Convert the input `given` to UFL on `side`, with one of `shapes`.

        A plain 0 fits any shape.

        A dictionary gives it by region, and those left out get `rest`, unless that is None.
        An input on a boundary or on Γ names its `patches`.
        """
        shapes = shapes or ((),)
        if not isinstance(given, Mapping):
            return self._expression(given, side, Place(name, self._degree, None, patches), shapes)
        regions = self.layout.regions_on(side)
        sides = {region.side for region in regions}
        keys: dict[int, Any] = {}
        for key in given:
            if (region := find(key, regions)) is None and key not in sides:
                raise unknown(f"{side} region in {name}:", key, regions)
            if region is not None and keys.setdefault(region.number, key) != key:
                raise ValueError(f"{name} has both {keys[region.number]!r} and {key!r}: keep one")
        missing = [r.key for r in regions if r.number not in keys and r.side not in given]
        if missing and rest is None:
            raise ValueError(f"{name} needs a value for every {side} region: add {missing}")

        values = {}
        for region in regions:
            key = keys.get(region.number, region.side)
            entry, label = given.get(key, rest), f"{name}[{key!r}]"
            place = Place(label, self._degree, region.number, patches)
            values[region.number] = self._expression(entry, side, place, shapes)
        shape = max((value.ufl_shape for value in values.values()), key=len)
        total = ufl.zero(shape)
        for number, value in values.items():
            if not is_zero(value):
                value = value if value.ufl_shape == shape else value * ufl.Identity(shape[0])
                total = ufl.conditional(self._indicator(side, number) > 0.5, value, total)
        return total

    def owned(self, name: str, expression: Any, *meshes: Any, region: int | None = None) -> Any:
        """Replace the user's Constants, Functions and x in `expression` by copies on `meshes`."""
        stand_ins = {}
        for term in list(traverse_unique_terminals(expression)):
            own = [self.meshes.get(mesh, mesh) for mesh in ufl.domain.extract_domains(term)]
            home = next((mesh for mesh in meshes if mesh in own), meshes[0])
            if isinstance(term, fd.Constant | ufl.classes.ScalarValue):
                values = term.values() if isinstance(term, fd.Constant) else term.value()
                if not np.isfinite(values).all() or np.iscomplexobj(values):
                    raise ValueError(f"{name} must be finite and real")
            if isinstance(term, Reading) and term.clock is self.clock:
                self.variables.readings.append((name, term))
            elif isinstance(term, fd.Constant | fd.Function) and term is not self.clock:
                if isinstance(term, Clock):
                    raise ValueError(f"{name} contains the t of another problem: give a function")
                stand_ins[term] = self.variables.own(name, term, home, region)
            elif isinstance(term, ufl.SpatialCoordinate) and len(term) == self.domain.dim:
                stand_ins[term] = fd.SpatialCoordinate(home)
            elif isinstance(term, ufl.classes.GeometricQuantity) and self.meshes:
                stand_ins[term] = type(term)(own[0])
        return ufl.replace(expression, stand_ins)

    def _expression(self, given: Any, side: str, place: Place, shapes: tuple[Shape, ...]) -> Any:
        name, mesh = place.name, mesh_of(self.domain, side)
        with compiling(name), needed_at(place):
            given = _called(name, given, fd.SpatialCoordinate(mesh), self.time)
        self.formulas[name] = _formula(given)
        if given is None or (isinstance(given, Real) and given == 0):
            return ufl.zero(shapes[0])
        try:
            expression = _to_ufl(given)
        except (TypeError, ValueError, AssertionError, AttributeError) as error:
            raise TypeError(
                f"{name} must be a number, a tuple, or a function (x, t) that returns UFL: {error}"
            ) from None
        if expression.ufl_shape not in shapes:
            wanted = " or ".join(map(_describe, shapes))
            raise ValueError(f"{name} must be {wanted}, not {_describe(expression.ufl_shape)}")
        if isinstance(expression, ufl.classes.Condition):
            raise TypeError(f"{name} is a condition, not a value: use conditional(condition, 1, 0)")
        with compiling(name):
            if contains(expression, ufl.Argument):
                raise ValueError(
                    f"{name} contains a trial or test function: those belong in `terms`"
                )
            if not place.patches and contains(expression, ufl.classes.GeometricFacetQuantity):
                raise ValueError(f"{name} uses a facet's normal or size, which only a boundary has")
            expression = self.owned(name, expression, mesh, region=place.region)
            if any(other is not mesh for other in ufl.domain.extract_domains(expression)):
                own = f"{side}_mesh" if side in SIDES else "mesh"
                raise ValueError(
                    f"{name} uses the geometry of another mesh: use that of domain.{own}"
                )
        if depends_on_time(expression):
            self.variables.timed.append(expression)
        return expression

    def _indicator(self, side: str, region: int) -> Any:
        if region not in self._indicators:
            mesh = mesh_of(self.domain, side)
            inside = self._indicators[region] = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            inside.interpolate(fd.Constant(1), subset=mesh.cell_subset(region))
        return self._indicators[region]


def _called(name: str, given: Any, x: Any, t: Any) -> Any:
    """Call each function, Series and Grid in `given`, and return the values."""
    if isinstance(given, tuple | list):
        return [_called(name, entry, x, t) for entry in given]
    if not callable(given) or isinstance(given, ufl.classes.Expr | ufl.Form):
        return given
    if (value := _call(name, given, x, t)) is None:
        raise TypeError(f"{name} returned None: it must return a value")
    return _called(name, value, x, t)


def _call(name: str, function: Any, x: Any, t: Any) -> Any:
    """Call a function of (x, t), of x, or of t, going by the names of its parameters."""
    try:
        listed = list(inspect.signature(function).parameters.values())
    except ValueError:
        raise TypeError(f"{name} must be a Python function (x, t), not {function!r}") from None
    arguments: list[Any] = [x, t]
    if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in listed):
        names = [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        if names[1:2] in (["y"], ["z"]):
            raise TypeError(f"{name} must be a function (x, t), with the coordinates x[0], x[1]")
        if names and names[0] in _NAMES_OF_TIME:
            arguments.reverse()
        # A default, as in `lambda x, level=level:`, is a value of the user's.
        has_default = len(names) > 1 and listed[1].default is not listed[1].empty
        if len(names) < 2 or (has_default and names[1] not in (*_NAMES_OF_TIME, "x")):
            arguments.pop()
    try:
        return function(*arguments)
    except NotCovered as error:
        raise ValueError(str(error)) from None
    except (TypeError, ValueError, IndexError) as error:
        raise type(error)(
            f"{name} failed on symbolic (x, t): {error}. x has {len(x)} entries; use Firedrake's "
            "sin, exp and conditional in place of those of math or numpy, and of `if`"
        ) from error


def _to_ufl(given: Any) -> Any:
    if isinstance(given, ufl.classes.Expr):
        return given
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, Real | tuple | list):
        raise TypeError(f"got a {type(given).__name__}, {given!r:.60}")
    if all(isinstance(entry, Real) for entry in _leaves(given)):
        return fd.Constant(np.array(given, dtype=float))  # so that no value is compiled in
    return ufl.as_tensor(given)


def _formula(given: Any) -> list[Any]:
    """Describe a formula by its numbers and the kinds of its other parts, which no mesh changes."""
    parts = [
        part
        for leaf in _leaves(given)
        for part in (unique_post_traversal(leaf) if isinstance(leaf, ufl.classes.Expr) else [leaf])
    ]
    return [float(p) if isinstance(p, Real | ufl.classes.ScalarValue) else type(p) for p in parts]


def _leaves(given: Any) -> list[Any]:
    if isinstance(given, tuple | list | np.ndarray):
        return [leaf for entry in given for leaf in _leaves(entry)]
    return [given]


def _describe(shape: Shape) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return f"a {'×'.join(map(str, shape))} tensor"
