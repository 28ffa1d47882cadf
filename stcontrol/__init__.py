"""Sparse, bounded optimal control of semilinear parabolic equations on space-time meshes."""

from importlib import import_module
from types import ModuleType

from .backend import environment  # noqa: F401

# isort: split
from . import examples
from .adaptivity.indicator import error_indicator
from .adaptivity.run import solve_adaptive
from .errors import ConvergenceError, InputError
from .fixed_control import critical_mu, simulate
from .io.storage import load
from .mesh.files.read import read_mesh
from .mesh.markers import marker_names
from .mesh.shapes.box import box_mesh
from .mesh.shapes.cylinder import cylinder_mesh
from .path import sparsity_path
from .problem.conditions import Dirichlet, Neumann, Robin
from .problem.controls import Actuators, CellControl, InitialControl, WallControl
from .problem.costs import Cost, Sensors
from .problem.problem import Problem
from .problem.sampled import Sampled
from .results.solution import Solution
from .sensitivity import sensitivity
from .solve import solve

__all__ = [
    "Actuators",
    "CellControl",
    "ConvergenceError",
    "Cost",
    "Dirichlet",
    "InitialControl",
    "InputError",
    "Neumann",
    "Problem",
    "Robin",
    "Sampled",
    "Sensors",
    "Solution",
    "WallControl",
    "box_mesh",
    "critical_mu",
    "cylinder_mesh",
    "error_indicator",
    "examples",
    "load",
    "marker_names",
    "read_mesh",
    "sensitivity",
    "simulate",
    "solve",
    "solve_adaptive",
    "sparsity_path",
]


def __getattr__(name: str) -> ModuleType:
    # Imported on first use, because they bring in Matplotlib and firedrake.adjoint.
    if name in ("plotting", "verification"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
