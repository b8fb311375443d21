"""The PETSc options of a solver: a preset or the user's own, with more merged over them."""

from collections.abc import Callable, Mapping
from typing import Any

from petsctools import flatten_parameters

from .._support import checks
from .._support.errors import warn

Presets = Mapping[str, Callable[[bool], dict[str, Any]]]
"""By name, the options for a solve that is partitioned or not."""


class SolverOptions:
    def __init__(
        self, presets: Presets, given: Any, extra: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        checks.instance("solver_parameters_extra", extra or {}, Mapping)
        checks.instance("options_prefix", prefix or "", str)
        if not isinstance(given, Mapping):
            checks.choice("solver_parameters (if not a dictionary)", given, presets)
        self.preset, self.prefix = None if isinstance(given, Mapping) else given, prefix
        own = flatten_parameters({} if self.preset else dict(given))
        self._presets, self._own = presets, own | flatten_parameters(dict(extra or {}))
        self.unused = set(self._own)
        """The user's options that PETSc has not yet asked for."""

    def flat(self, partitioned: bool, symmetric: bool) -> dict[str, Any]:
        preset = flatten_parameters(self._presets[self.preset](partitioned) if self.preset else {})
        if not symmetric:
            preset = {key: "lu" if value == "cholesky" else value for key, value in preset.items()}
        return preset | self._own

    def quick_ordering(self) -> dict[str, Any]:
        """Return the option for MUMPS's AMF ordering, unless the user has chosen how to factorise.

        In 2D, finding the default ordering (METIS) takes twice as long as the factorisation. AMF
        takes a fraction of that time, and its back-solves are as fast or a little slower.
        """
        is_chosen = any(key.startswith(("pc_", "mat_mumps_icntl_7")) for key in self._own)
        return {"mat_mumps_icntl_7": 2} if self.preset == "direct" and not is_chosen else {}

    def unused_note(self) -> str:
        names = ", ".join(map(repr, sorted(self.unused)))
        return names and f"PETSc never used the solver options {names}: check their spelling"

    def name_unused(self) -> None:
        if self.unused:
            warn(self.unused_note())
            self.unused = set()
