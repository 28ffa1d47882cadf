"""Space and time in UFL. Time is a mesh's last coordinate."""

from collections.abc import Sequence

import ufl
from ufl.core.expr import Expr


def split_coordinates(mesh: ufl.Mesh) -> tuple[Expr, Expr]:
    """Return (x, t): the spatial vector and the time."""
    *space, time = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector(space), time


def spatial_gradient(w: Expr) -> Expr:
    """Return ∇ₓw: the gradient without its last component."""
    *space, _ = ufl.grad(w)
    return ufl.as_vector(space)


def time_derivative(w: Expr) -> Expr:
    """Return ∂t w."""
    *_, time = ufl.grad(w)
    return time


def hat_gradients(mesh: ufl.Mesh) -> Expr:
    """Return the matrix whose rows are the gradients of the hats of a cell's corners."""
    inverse = ufl.JacobianInverse(mesh)
    rows = [inverse[i, :] for i in range(inverse.ufl_shape[0])]
    return ufl.as_tensor([-sum(rows[1:], rows[0]), *rows])


def joined(components: Sequence[Expr]) -> Expr:
    """Return the vector of these scalars, or the only one."""
    return ufl.as_vector(components) if len(components) > 1 else components[0]


def apart(value: Expr) -> list[Expr]:
    """Return the components of a vector, or a scalar alone."""
    return list(value) if value.ufl_shape else [value]


def upright(mesh: ufl.Mesh) -> Expr:
    """Return |nₓ|: the measure of ∂Ω and time, over that of a facet which may lean in time."""
    *normal, _ = ufl.FacetNormal(mesh)
    return ufl.sqrt(sum(component**2 for component in normal))
