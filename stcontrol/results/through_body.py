"""Choose the plane through a body on which a picture for d = 3 shows it."""

import math

import firedrake as fd
import numpy as np

from .. import arguments
from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.functions import is_facetwise
from ..ranks import together
from .fields import domain_of, straddling
from .planes import Plane, checked_time, simplices_of

_AXES = ("x1", "x2", "x3")
_TIE = 1e-9


def guide_of(field: object) -> object:
    """Return the control of the Solution that a field belongs to, or else that field."""
    return getattr(field, "stcontrol_control", field)


def chosen_plane(domain: Domain, given: object, guide: object, t: object = None) -> Plane | None:
    """Return the plane that a user means: None, an axis, or an axis with a position.

    It passes where the `guide` is largest at time t, or else at any time, or through the middle.
    """
    with together(domain.comm) as same:
        same["plane"] = axis, position = _checked(domain, given)
    if domain.dimension < 3 or (axis is not None and position is not None):
        return None if axis is None or position is None else Plane(axis, position)
    corners = None
    if isinstance(guide, fd.Function):
        corners = None if t is None else _largest(guide, checked_time(domain, t))
        corners = _largest(guide, None) if corners is None else corners
        if corners is not None and axis is None and is_facetwise(guide):  # It must cross the wall.
            axis = 2 - int(np.ptp(corners, axis=0)[2::-1].round(12).argmax())
    centre = (domain.lower + domain.upper) / 2 if corners is None else corners.mean(axis=0)
    axis = 2 if axis is None else axis
    return Plane(axis, float(centre[axis]))


def _checked(domain: Domain, given: object) -> tuple[int | None, float | None]:
    if given is None:
        return None, None
    if domain.dimension < 3:
        raise InputError(
            f"plane={given!r}: only d = 3 has planes, and this is d = {domain.dimension}"
        )
    name, *rest = (given,) if isinstance(given, str) else arguments.sequence(given) or (None,)
    if not isinstance(name, str) or name not in _AXES or len(rest) > 1:
        raise InputError(
            f"plane={given!r}: expected 'x1', 'x2' or 'x3', or a pair like ('x3', 0.5)"
        )
    axis = _AXES.index(name)
    if not rest:
        return axis, None
    position, low, high = arguments.real("plane", rest[0]), domain.lower[axis], domain.upper[axis]
    if not low - _TIE * (high - low) <= position <= high + _TIE * (high - low):
        raise InputError(f"plane={given!r}: misses Ω, where {name} goes from {low:g} to {high:g}")
    return axis, position


def _largest(guide: fd.Function, t: float | None) -> Array | None:
    """Return the corners of a simplex with the largest modulus: of equal ones the most central."""
    domain, comm = domain_of(guide), guide.function_space().mesh().comm
    points, corners, values_in = simplices_of(domain, [guide])
    if t is None:
        rows: Indices = np.arange(len(corners))
    else:
        rows = straddling(
            points[:, -1] > min(t + domain.slack, domain.upper[-1] - domain.slack), corners
        )
    values = np.nan_to_num(values_in(guide, rows))
    sizes = np.abs(values).reshape(len(rows), math.prod(values.shape[1:])).sum(axis=1)
    if not (largest := domain.largest(sizes)):
        return None
    tied = corners[rows[sizes >= (1 - _TIE) * largest]]
    centres = sum(points[corner] for corner in tied.T) / tied.shape[1] / domain.lengths
    *total, count = comm.allreduce(np.append(np.sum(centres, axis=0), len(tied)))
    distances = np.linalg.norm(
        centres - np.divide(total, count) - 1e3 * domain.nudge / domain.lengths, axis=1
    )
    own = [(distances.min(), points[tied[distances.argmin()]].tolist())] if len(tied) else []
    return np.array(min(comm.allreduce(own))[1])
