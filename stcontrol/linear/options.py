"""Check a user's PETSc options, so that a wrong one is an error and never a crash."""

import importlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .. import arguments
from ..backend.versions import flatten_parameters
from ..errors import InputError

_PREFIXES = ("ksp_", "pc_", "mg_", "mat_", "sub_", "fieldsplit_")
# These need more than options can give them, and PETSc does not check that they have it.
_INCOMPLETE = {
    "pc_type": ("shell", "patch", "exotic", "galerkin", "nn", "bddc", "vpbjacobi"),
    "ksp_type": ("pipelcg", "tsirm", "fetidp", "eksm"),
}
# PETSc takes these counts as they are, to divide by them or to allocate their square.
_COUNTS = ("_restart", "_mmax", "_nprealloc", "_bcgsl_ell", "_pipelcg_pipel")
_MOST = 10_000


def checked_options(parameters: object, ranks: int) -> dict[str, Any]:
    """Return the options as a flat dict."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise InputError(f"solver_parameters={parameters!r}: expected a dict of PETSc options")
    flat = {key: _plain(value) for key, value in flatten_parameters(dict(parameters)).items()}
    for key, value in flat.items():
        if not key.startswith(_PREFIXES):
            raise InputError(
                f"solver_parameters: {key!r} is no option of the linear solver. Newton's method "
                "is not PETSc's SNES: set it with the arguments rtol and max_iterations."
            )
        if cause := _fault(key, value, flat, ranks):
            raise InputError(f"solver_parameters: {key}={value!r} {cause}")
    return flat


@contextmanager
def blaming(parameters: Mapping[str, Any], ksp: PETSc.KSP) -> Iterator[None]:
    """Report an error of PETSc as one of the user's options, if there are any.

    Ctrl-C in Python code that PETSc has called stays a KeyboardInterrupt.
    """
    try:
        yield
    except PETSc.Error as error:
        ksp.incRef()  # PETSc crashes if it frees a solver that is half set up.
        cause: BaseException | None = error
        while isinstance(cause, Exception):
            cause = cause.__cause__
        if cause is not None:
            raise cause from None
        if not parameters:
            raise
        reason = error.__cause__ or str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"solver_parameters={dict(parameters)}: PETSc says: {reason}") from error


def _plain(value: object) -> object:
    number = arguments.number(value)
    is_whole = arguments.is_constant(value) and isinstance(number, float) and number.is_integer()
    return int(number) if is_whole and isinstance(number, float) else number


def _fault(key: str, value: object, options: Mapping[str, Any], ranks: int) -> str | None:
    if key.endswith("_type") and isinstance(value, list | set | dict):
        return "must be one value"
    if key == "mat_type" and value not in ("aij", "baij"):
        return "must be aij or baij"
    if any(key.endswith(end) and value in kinds for end, kinds in _INCOMPLETE.items()):
        return "needs more than stcontrol's matrix can give it"
    if value == "redistribute" and ranks > 1:
        return "does not end on stcontrol's matrix under MPI"
    if value == "composite" and key.endswith("pc_type"):
        parts = str(options.get(key.removesuffix("type") + "composite_pcs") or "shell").split(",")
        if not set(parts).isdisjoint(_INCOMPLETE["pc_type"]):
            return "needs pc_composite_pcs, with preconditioners that work on their own"
    if re.fullmatch(r"mg_levels_(\d+_)?pc_type", key) and value in ("mg", "telescope"):
        return "cannot be a smoother"
    count = int(str(value)) if str(value).lstrip("-").isdigit() else None
    if key.endswith("pc_mg_levels") and count is not None and count < 2:
        return "is not needed: stcontrol makes the levels. For one level use pc_type='lu'."
    if key.endswith(_COUNTS) and count is not None and not 1 <= count <= _MOST:
        return f"must lie between 1 and {_MOST:,}"
    if key.endswith("python_type") and _is_firedrakes(str(value)):
        return (
            "is a preconditioner for Firedrake's variational solvers, whose forms it reads. Here "
            "the matrix is assembled already, so give its options to PETSc directly."
        )
    return None


def _is_firedrakes(name: str) -> bool:
    module, _, attribute = name.rpartition(".")
    try:
        return issubclass(getattr(importlib.import_module(module), attribute), fd.PCBase)
    except (ImportError, AttributeError, TypeError, ValueError):
        return False  # PETSc will say what it makes of it.
