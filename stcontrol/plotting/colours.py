"""Which colour a value gets."""

from collections.abc import Sequence

import firedrake as fd
import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from mpi4py import MPI

from .. import arguments
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..results.components import scalar_field
from ..results.fields import domain_of

ZERO = "0.72"
"""The grey of the cells in which a DG0 field is exactly zero."""
# A range that comes within this share of zero starts there, so that white means zero.
_NEAR_ZERO, _ROUND_OFF = 0.05, 1e-13


def common_limits(*fields: fd.Function, component: int | None = None) -> tuple[float, float]:
    """Return limits for these fields at all times: their range, or centred on a zero within it."""
    if component is not None:
        fields = tuple(scalar_field(field, component) for field in fields)
    comm, *_ = (domain_of(field).comm for field in fields or [None])
    return limits_over(comm, [field.dat.data_ro for field in fields])


def limits_over(comm: MPI.Comm, arrays: Sequence[Array]) -> tuple[float, float]:
    """Return those limits for the finite values that all ranks have."""
    finite = [values[np.isfinite(values)] for values in arrays]
    own = [(values.min(initial=np.inf), values.max(initial=-np.inf)) for values in finite]
    extremes = np.concatenate(comm.allgather(own))
    least, most = extremes[:, 0].min(), extremes[:, 1].max()
    return limits_of(least, most) if least <= most else limits_of(0, 0)


def limits_of(least: float, most: float) -> tuple[float, float]:
    """Return those limits for values in this range."""
    largest, smallest = float(max(-least, most)), float(max(least, -most))
    if smallest < 0 or not largest:
        return -(largest or 1), largest or 1
    if smallest < _NEAR_ZERO * largest or most - least < _ROUND_OFF * largest:
        return (0, largest) if most > 0 else (-largest, 0)
    return float(least), float(most)


def checked_limits(limits: object) -> tuple[float, float]:
    """Return a user's pair of rising numbers."""
    pair = arguments.sequence(limits)
    if pair is None or len(pair) != 2:
        raise InputError(f"limits={limits!r}: expected a pair (lowest, highest)")
    low, high = (arguments.real("limits", limit) for limit in pair)
    if low >= high:
        raise InputError(f"limits={pair}: the first must be the lower")
    return low, high


def colour_scale(limits: object, cmap: str | Colormap | None) -> ScalarMappable:
    """Return the scale between two limits. By default white is zero, red above and blue below.

    Limits that leave zero out get colours from dark to bright.
    """
    low, high = checked_limits(limits)
    if cmap is None and (low > 0 or high < 0):
        cmap = "inferno"
    elif cmap is None:
        ends = 0.5 + np.array([low, high]) / (2 * max(-low, high))
        colours = matplotlib.colormaps["RdBu_r"](np.linspace(ends[0], ends[1], 255))
        cmap = matplotlib.colors.ListedColormap(colours, "RdBu_r")
    return ScalarMappable(Normalize(low, high), matplotlib.colormaps.get_cmap(cmap))
