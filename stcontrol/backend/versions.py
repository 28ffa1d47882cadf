"""What differs between the releases of Firedrake from 2025.4 to 2026.10."""

from importlib.metadata import version
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError

try:
    from petsctools import OptionsManager, flatten_parameters
except ImportError:
    from firedrake.petsc import OptionsManager, flatten_parameters

__all__ = [
    "HAS_KNOWN_TABLES",
    "IGNORE_MISSING",
    "REFINES_WITH_A_HALO",
    "RELEASE",
    "attribute",
    "check_scalars",
    "coordinate_count",
    "dual_options",
    "finished",
    "flatten_parameters",
    "gradient_options",
    "interpolate",
    "options_manager",
    "riesz_options",
]

RELEASE = version("firedrake")
IS_2025_4 = not hasattr(fd, "RieszMap")
IGNORE_MISSING = None if IS_2025_4 else "ignore"  # For a VertexOnlyMesh.
# The release whose tables of a mesh the tests hold ours against. Any other builds its own.
HAS_KNOWN_TABLES = RELEASE.startswith("2026.10.")
REFINES_WITH_A_HALO = not IS_2025_4  # Of MeshHierarchy.

if IS_2025_4:  # Its plain `interpolate` computes at once, and is no expression.
    from firedrake.__future__ import interpolate
else:
    interpolate = fd.interpolate


def check_scalars() -> None:
    """Raise unless PETSc computes with real numbers in double precision."""
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        kind = "complex numbers" if scalar.kind == "c" else "real numbers"
        precision = {32: "single", 64: "double"}.get(np.finfo(scalar).bits, "another")
        raise InputError(
            f"This Firedrake's PETSc computes with {kind} in {precision} precision ({scalar}). "
            "stcontrol needs one that is built for real numbers in double precision."
        )


def attribute(owner: object, name: str) -> Any:
    """Return a property of a mesh or a cell, which older releases have as a method."""
    value = getattr(owner, name)
    return value() if callable(value) else value


def coordinate_count(mesh: fd.MeshGeometry) -> int:
    """Return the geometric dimension."""
    return int(attribute(mesh, "geometric_dimension"))


def finished(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return the mesh with all its tables, which 2025.4 builds only on demand."""
    if IS_2025_4:
        mesh.init()
    return mesh


def options_manager(options: dict[str, Any], name: str) -> OptionsManager:
    """Return a manager of PETSc options under a prefix of its own."""
    return (
        OptionsManager(options, None) if IS_2025_4 else OptionsManager(options, default_prefix=name)
    )


def riesz_options(product: Any, solver_parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that give pyadjoint's Control this bilinear form, with this solver."""
    if IS_2025_4:
        return {}
    return {"riesz_map": fd.RieszMap(product, solver_parameters=solver_parameters)}


def gradient_options() -> dict[str, Any]:
    """Return the keywords with which pyadjoint's derivative is the L² gradient."""
    return {} if IS_2025_4 else {"apply_riesz": True}


def dual_options() -> dict[str, Any]:
    """Return the keywords with which pyadjoint's derivatives are plain vectors, not gradients."""
    return {"options": {"riesz_representation": "l2"}} if IS_2025_4 else {}
