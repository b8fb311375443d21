"""PETSc options by name. Fields 0, 1 and 2 are the velocity, the pressure and the head."""

from collections.abc import Mapping
from typing import Any

from petsctools import flatten_parameters

from .._support import checks
from .._support.errors import warn

# The system is symmetric, so LDLᵀ does in about half the time of LU.
_FACTORISE = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}
# With a current factorisation this is one back-solve, and a check of its residual.
_REFINE = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_max_it": 40, "ksp_gmres_restart": 40}

_ALGEBRAIC = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}
# Smooth on the element's own space, and hand the piecewise linear part to algebraic multigrid.
_MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
    "mg_coarse": _ALGEBRAIC,
}
# On a curved interface, slip ties a node's components together too tightly for plain SOR.
_NODE_BY_NODE = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "pbjacobi"}
_FIELDSPLIT = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_0_fields": "0",
    "pc_fieldsplit_1_fields": "1,2",
    "fieldsplit_0": _MULTIGRID | {"mg_levels": _NODE_BY_NODE},
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": "stokes_darcy._discrete.multigrid.SchurApproximation",
        "inertial": _ALGEBRAIC,
        "darcy": _MULTIGRID,
        "interface": {"ksp_type": "preonly", **_FACTORISE},
    },
}
_REGION_BY_REGION = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "pc_fieldsplit_0_fields": "0,1",
    "pc_fieldsplit_1_fields": "2",
    "fieldsplit_0": {"ksp_type": "preonly", **_FACTORISE},
    "fieldsplit_1": {"ksp_type": "preonly", **_FACTORISE},
}


class SolverOptions:
    """A preset or the user's dictionary, with `extra` merged over it."""

    def __init__(self, given: Any, extra: Mapping[str, Any] | None, prefix: str | None) -> None:
        checks.instance("solver_parameters_extra", extra or {}, Mapping)
        checks.instance("options_prefix", prefix or "", str)
        if not isinstance(given, Mapping):
            presets = ["direct", "fieldsplit"]
            checks.choice("solver_parameters (if not a dictionary)", given, presets)
        self.preset, self.prefix = None if isinstance(given, Mapping) else given, prefix
        own = flatten_parameters({} if self.preset else dict(given))
        self._own = own | flatten_parameters(dict(extra or {}))
        self.unused = set(self._own)
        """The user's options that PETSc has not yet asked for."""

    def flat(self, coupled: bool, symmetric: bool) -> dict[str, Any]:
        direct = _REFINE | (_FACTORISE if coupled else _REGION_BY_REGION)
        presets: dict[Any, Any] = {"direct": direct, "fieldsplit": _FIELDSPLIT, None: {}}
        preset = flatten_parameters(presets[self.preset])
        if not symmetric:
            preset = {key: "lu" if value == "cholesky" else value for key, value in preset.items()}
        return preset | self._own

    def unused_note(self) -> str:
        names = ", ".join(map(repr, sorted(self.unused)))
        return names and f"PETSc never used the solver options {names}: check their spelling"

    def name_unused(self) -> None:
        if self.unused:
            warn(self.unused_note())
            self.unused = set()
