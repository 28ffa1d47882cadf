"""Sparse, bounded optimal control of semilinear parabolic equations on space-time meshes."""

from . import examples
from .errors import ConvergenceError, InputError
from .mesh.box import box_mesh
from .problem import Dirichlet, Neumann, Problem, Robin
from .solution import Solution
from .solve import solve

__all__ = [
    "ConvergenceError",
    "Dirichlet",
    "InputError",
    "Neumann",
    "Problem",
    "Robin",
    "Solution",
    "box_mesh",
    "examples",
    "solve",
]
