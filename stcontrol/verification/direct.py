"""Scalar P1 equations with pinned vertices, solved to round-off by MUMPS."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl import Form

from ..linear.solver import MUMPS
from ..mesh.domain import Domain
from ..optimality.system import Array

# Newton stops on the size of its step. Its residual may start at round-off and never fall.
NEWTON = {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-9, "snes_max_it": 50, **MUMPS}


def function(space: fd.FunctionSpace, values: Array | NDArray[np.bool_]) -> fd.Function:
    """Return a new Function with these owned values."""
    result = fd.Function(space)
    result.dat.data[:] = values
    return result


def pin(domain: Domain, vertices: NDArray[np.bool_], values: Array) -> fd.DirichletBC:
    """Return one condition for all pinned vertices.

    Conditions that overlap have given wrong gradients in pyadjoint, and the faces in time may have
    no marker. The vertices are part of the class, since Firedrake copies a condition by its type.
    """
    marked = function(domain.p1, vertices).dat.data_ro_with_halos

    class Pinned(fd.DirichletBC):  # type: ignore[misc]
        nodes = np.flatnonzero(marked).astype(fd.utils.IntType)

    return Pinned(domain.p1, function(domain.p1, values), "on_boundary")


def solve_linear(
    domain: Domain, residual: Form, unknown: fd.Function, pinned: NDArray[np.bool_], terms: Array
) -> tuple[Array, Array]:
    """Solve for an `unknown` that is zero where pinned. Return it and the size of its round-off.

    That is the correction of a second Newton step, plus the effect of rounding `terms`. These are
    the largest terms of the right side, which may cancel almost entirely.
    """
    condition = pin(domain, pinned, np.zeros(len(pinned)))
    matrix = fd.assemble(fd.derivative(residual, unknown), bcs=condition)
    solver = fd.LinearSolver(matrix, solver_parameters={"ksp_type": "preonly", **MUMPS})
    correction = fd.Function(domain.p1)
    for _ in range(2):
        solver.solve(correction, fd.assemble(residual, bcs=condition))
        unknown.dat.data[:] -= correction.dat.data_ro
    rounding, effect = fd.Cofunction(domain.p1.dual()), fd.Function(domain.p1)
    rounding.dat.data[:] = np.where(pinned, 0, np.spacing(np.abs(terms)))
    solver.solve(effect, rounding)
    noise = np.abs(correction.dat.data_ro) + np.abs(effect.dat.data_ro)
    return np.array(unknown.dat.data_ro), noise
