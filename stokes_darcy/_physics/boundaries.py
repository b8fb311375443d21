"""The conditions on their patches: each brings its own terms, constraints and accounts.

n points out of the domain. A patch's account has the number of its tag, and counts the flow out.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
from ufl import dot, zero

from .._inputs.reader import Reader, depends_on_place, depends_on_time, is_zero
from .._mesh.layout import Patch
from .._system.equations import Condition, Directions, Load, Rate, Term, Total, Values
from . import conditions, discharge, forms
from .model import Boundary, Model

Fields = Mapping[str, Any]


class Velocity(Boundary):
    """The Dirichlet condition u = value."""

    prescribes = "velocity"

    def contributions(self, model: Model, datum: Any) -> Condition:
        values = Values(self.name, "velocity", self.tags, self.value, zero_wins=True)
        return Condition(values=[values])


class Slip(Boundary):
    """The free-slip condition: u·n = 0, and no shear."""

    def outflow(self, model: Model, fields: Fields, datum: Any) -> Any:
        return zero()  # on a curve, u·n is so only in the mean

    def contributions(self, model: Model, datum: Any) -> Condition:
        return Condition(directions=[Directions("velocity", self.tags, free="tangential")])


class Traction(Boundary):
    """The Neumann condition σn = value - pressure n, which is the load (value - pressure n, v)."""

    is_open = True

    def __init__(self, patches: tuple[Patch, ...], name: str, value: Any, pressure: Any) -> None:
        super().__init__(patches, name, value)
        self.pressure = pressure

    @classmethod
    def read(cls, given: Any, key: Any, patches: tuple[Patch, ...], reader: Reader) -> Boundary:
        name, read = cls.reading(key, patches, reader)
        value, pressure = cls._parts(given)
        pressure = read(f"the pressure on {key!r}", pressure)
        return cls(patches, name, read(name, value, (reader.domain.dim,)), pressure)

    @staticmethod
    def _parts(given: Any) -> tuple[Any, Any]:
        return given.value, given.pressure

    @property
    def inputs(self) -> list[Any]:
        return [self.value, self.pressure]

    def given(self, model: Model) -> Any:
        return self.value - self.pressure * fd.FacetNormal(model.domain.fluid_mesh)

    def water_level(self, model: Model) -> Any:
        n = fd.FacetNormal(model.domain.fluid_mesh)
        return (self.pressure - dot(self.value, n)) / model.gravity

    def contributions(self, model: Model, datum: Any) -> Condition:
        n, v = fd.FacetNormal(model.domain.fluid_mesh), fd.TestFunction(model.spaces["velocity"])
        traction = self.value - forms.above(self.pressure, datum, model.gravity) * n
        form = dot(traction, v) * model.ds(self)
        return Condition(loads=forms.unless_zero(Load(self.name, "velocity", traction, form)))


class Pressure(Traction):
    """The condition n·σn = -pressure, with no tangential velocity."""

    @staticmethod
    def _parts(given: Any) -> tuple[Any, Any]:
        return 0, given.value

    def contributions(self, model: Model, datum: Any) -> Condition:
        directions = Directions("velocity", self.tags, free="normal")
        return Condition(loads=super().contributions(model, datum).loads, directions=[directions])


class Head(Boundary):
    """The Dirichlet condition φ = value."""

    prescribes = "head"

    def water_level(self, model: Model) -> Any:
        return self.value

    def contributions(self, model: Model, datum: Any) -> Condition:
        value = forms.above(self.value, datum)
        return Condition(values=[Values(self.name, "head", self.tags, value, accounts=self.tags)])


class Flux(Boundary):
    """The Neumann condition q·n = value, which is the load -g (value, ψ)."""

    def outflow(self, model: Model, fields: Fields, datum: Any) -> Any:
        return self.value

    def contributions(self, model: Model, datum: Any) -> Condition:
        return Condition(loads=_flux_loads(model, self, self.value))


class Leakage(Boundary):
    """The Robin condition q·n = C (φ - value): the term g (C φ, ψ) and the load g (C value, ψ)."""

    def __init__(self, patches: tuple[Patch, ...], name: str, value: Any, conductance: Any) -> None:
        super().__init__(patches, name, value)
        self.conductance = conductance

    @classmethod
    def read(cls, given: Any, key: Any, patches: tuple[Patch, ...], reader: Reader) -> Boundary:
        name, read = cls.reading(key, patches, reader)
        value = read(name, given.value)
        conductance = read(f"the conductance on {key!r}", given.conductance)
        if depends_on_time(conductance):
            raise ValueError(f"the conductance on {key!r} cannot depend on time")
        if is_zero(conductance):
            return Flux(patches, name, conductance)
        return cls(patches, name, value, conductance)

    @property
    def materials(self) -> dict[str, Any]:
        return {f"the conductance of {self.name}": self.conductance}

    def water_level(self, model: Model) -> Any:
        return self.value

    def outflow(self, model: Model, fields: Fields, datum: Any) -> Any:
        return self.conductance * (fields["head"] - forms.above(self.value, datum))

    def contributions(self, model: Model, datum: Any) -> Condition:
        (_, _, phi), (_, _, psi) = fd.TrialFunctions(model.space), fd.TestFunctions(model.space)
        C, own = self.conductance, fd.TestFunction(model.spaces["head"])
        return Condition(
            terms=[Term(forms.FLOW, model.gravity * C * phi * psi * model.ds(self))],
            loads=_flux_loads(model, self, -C * forms.above(self.value, datum)),
            rates=[Rate(tag, "head", C * own * model.ds(self, tag)) for tag in self.tags],
        )


class WaterTable(Boundary):
    """The condition q·n = (S_y φₜ - value) n_z: the mass g (S_y n_z φ, ψ), and a load."""

    def __init__(self, patches: tuple[Patch, ...], name: str, value: Any, yielded: Any) -> None:
        super().__init__(patches, name, value)
        self.specific_yield = yielded

    @classmethod
    def read(cls, given: Any, key: Any, patches: tuple[Patch, ...], reader: Reader) -> Boundary:
        name, read = cls.reading(key, patches, reader)
        recharge = read(f"the recharge on {key!r}", given.recharge)
        yielded = read(label := f"the specific_yield on {key!r}", given.specific_yield)
        if depends_on_time(yielded):
            raise ValueError(f"{label} cannot depend on time")
        return cls(patches, name, recharge, yielded)

    def storage(self, model: Model) -> Any:
        return self.specific_yield * forms.upward(model)

    def outflow(self, model: Model, fields: Fields, datum: Any) -> Any:
        return -self.value * forms.upward(model)

    def contributions(self, model: Model, datum: Any) -> Condition:
        return Condition(loads=_flux_loads(model, self, self.outflow(model, {}, datum)))


class Discharge(Boundary):
    """The total ∫ u·n = value with a developed profile, or ∫ q·n = value with q·n ∝ n·Kn."""

    @classmethod
    def read(cls, given: Any, key: Any, patches: tuple[Patch, ...], reader: Reader) -> Boundary:
        name, read = cls.reading(key, patches, reader)
        if depends_on_place(value := read(name, given.value)):
            raise ValueError(f"{name} is a total: it may depend on time, but not on place")
        boundary = cls(patches, name, value)
        boundary.prescribes = "velocity" if boundary.side == "fluid" else None
        return boundary

    def contributions(self, model: Model, datum: Any) -> Condition:
        if self.side == "fluid":
            profile, along = partial(discharge.speeds, model, self), model.interface_tags
            total = Total(self.name, "velocity", self.tags, self.value, profile, along)
            return Condition(totals=[total])
        return Condition(loads=_flux_loads(model, self, self.outflow(model, {}, datum)))

    def outflow(self, model: Model, fields: Fields, datum: Any) -> Any:
        if self.side == "fluid":
            return super().outflow(model, fields, datum)
        n = fd.FacetNormal(model.domain.porous_mesh)
        across = dot(n, model.conductivity * n)
        return self.value * across / fd.Constant(fd.assemble(across * model.ds(self)))


def _flux_loads(model: Model, boundary: Boundary, flux: Any) -> list[Load]:
    outflow = -model.gravity * flux * fd.TestFunction(model.spaces["head"])
    return forms.unless_zero(
        *(
            Load(boundary.name, "head", flux, outflow * model.ds(boundary, tag), account=tag)
            for tag in boundary.tags
        )
    )


_KINDS: dict[type, type[Boundary]] = {
    getattr(conditions, kind.__name__): kind
    for kind in (Velocity, Slip, Traction, Pressure, Head, Flux, Leakage, WaterTable, Discharge)
}


def read_boundaries(given: Any, reader: Reader) -> tuple[Boundary, ...]:
    """Make one `Boundary` for each key and side, however the dictionary is ordered."""
    groups: dict[tuple[Any, str, int], list[Any]] = {}
    for patch, (key, condition) in conditions.assign(reader.layout, given).items():
        groups.setdefault((key, patch.side, id(condition)), [condition]).append(patch)
    return tuple(
        next(_KINDS[kind] for kind in type(condition).__mro__ if kind in _KINDS).read(
            condition, key, tuple(patches), reader
        )
        for (key, *_), (condition, *patches) in groups.items()
    )
