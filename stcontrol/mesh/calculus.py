"""Space and time in UFL. Time is a mesh's last coordinate."""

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
