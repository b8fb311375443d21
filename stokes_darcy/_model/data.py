"""From what users give (numbers, tuples, functions) to checked UFL on one region."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import get_interpolator
from ufl.corealg.traversal import traverse_unique_terminals

QUADRATURE_DEGREE = 5  # wherever data enter: UFL's own estimate for them is far too high


class Clock(fd.Constant):
    """The symbolic time. It refuses to become a Python number, which would freeze the data."""

    def __float__(self) -> NoReturn:
        raise TypeError("t is symbolic, and has no value yet")

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        self.__float__()


def depends_on_time(expression: Any) -> bool:
    return any(isinstance(term, Clock) for term in traverse_unique_terminals(expression))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.Zero)


def as_expression(name: str, datum: Any, mesh: Any, clock: Clock, *shapes: tuple[int, ...]) -> Any:
    """`datum` as UFL on `mesh`, with one of `shapes`. A plain 0 fits any shape."""
    if callable(datum) and not isinstance(datum, ufl.classes.Expr):
        datum = _call(name, datum, fd.SpatialCoordinate(mesh), clock)
        if datum is None:
            raise TypeError(f"{name} returned None: it must return a value")
    if datum is None or (isinstance(datum, Real) and datum == 0):
        return ufl.zero(shapes[0])
    if isinstance(datum, fd.Function) and datum.function_space().mesh().unique() is not mesh:
        datum = _moved(name, datum, mesh)
    try:
        expression = _to_ufl(datum)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number, a tuple, or a function (x, t) that returns UFL: {error}"
        ) from None
    if expression.ufl_shape not in shapes:
        wanted = " or ".join(map(_describe, shapes))
        raise ValueError(f"{name} must be {wanted}, not {_describe(expression.ufl_shape)}")
    for term in traverse_unique_terminals(expression):
        if isinstance(term, fd.Constant | ufl.classes.ScalarValue):
            values = term.values() if isinstance(term, fd.Constant) else term.value()
            if not np.isfinite(values).all():
                raise ValueError(f"{name} must be finite")
    if any(other is not mesh for other in ufl.domain.extract_domains(expression)):
        raise ValueError(f"{name} lives on another mesh: give a function (x, t), and use its x")
    return expression


def kept_interpolation(expression: Any, space: Any, **options: Any) -> Callable[[], Any]:
    """A call that interpolates afresh into one Function, with none of `assemble`'s overhead."""
    interpolator = get_interpolator(fd.interpolate(expression, space, **options))
    return interpolator._get_callable(fd.Function(space))


def _call(name: str, function: Any, x: Any, clock: Clock) -> Any:
    arguments: tuple[Any, ...] = (x, clock)
    try:
        inspect.signature(function).bind(x, clock)
    except TypeError:
        arguments = (x,)
    try:
        return function(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        raise type(error)(
            f"{name} failed on symbolic (x, t): {error}. x has {len(x)} entries; use Firedrake's "
            "sin, exp and conditional in place of those of math or numpy, and of `if`"
        ) from error


def _to_ufl(datum: Any) -> Any:
    if isinstance(datum, ufl.classes.Expr):
        return datum
    if isinstance(datum, str):
        raise TypeError(f"got {datum!r}")
    if all(isinstance(entry, Real) for entry in _leaves(datum)):
        return fd.Constant(np.array(datum, dtype=float))  # so that no value is compiled in
    return ufl.as_tensor(datum)


def _leaves(datum: Any) -> list[Any]:
    if isinstance(datum, tuple | list | np.ndarray):
        return [leaf for entry in datum for leaf in _leaves(entry)]
    return [datum]


def _moved(name: str, function: Any, mesh: Any) -> Any:
    """A Function from another mesh. Discontinuous nodes lie inside cells, so jumps stay sharp."""
    degree = function.ufl_element().embedded_superdegree
    element = fd.FiniteElement("DG", mesh.ufl_cell(), degree)
    if function.ufl_shape:
        element = fd.TensorElement(element, shape=function.ufl_shape)
    try:
        return fd.Function(fd.FunctionSpace(mesh, element)).interpolate(function)
    except fd.DofNotDefinedError:
        raise ValueError(f"{name} is a Function whose mesh does not cover the region") from None


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return f"a {'×'.join(map(str, shape))} tensor"
