"""Which colour a value gets."""

import firedrake as fd
import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from .. import arguments
from ..errors import InputError
from ..results.components import scalar_field
from ..results.fields import domain_of

ZERO = "0.72"
"""The grey of the cells in which a DG0 field is exactly zero."""


def common_limits(*fields: fd.Function, component: int | None = None) -> tuple[float, float]:
    """Return limits for these fields at all times: from zero, or centred on it if one is signed."""
    if component is not None:
        fields = tuple(scalar_field(field, component) for field in fields)
    comm, *_ = (domain_of(field).comm for field in fields or [None])
    finite = [f.dat.data_ro[np.isfinite(f.dat.data_ro)] for f in fields]
    extremes = np.array(comm.allgather([(v.min(initial=0), v.max(initial=0)) for v in finite]))
    return limits_of(extremes.min(), extremes.max())


def limits_of(least: float, most: float) -> tuple[float, float]:
    """Return those limits for values in this range."""
    largest = float(max(-least, most))
    if largest and least >= 0:
        return 0, largest
    return -(largest or 1), largest or 1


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
    """Return the scale between two limits. By default white is zero, red above and blue below."""
    low, high = checked_limits(limits)
    if cmap is None:
        ends = 0.5 + np.array([low, high]) / (2 * max(-low, high))
        colours = matplotlib.colormaps["RdBu_r"](np.linspace(ends[0], ends[1], 255))
        cmap = matplotlib.colors.ListedColormap(colours, "RdBu_r")
    return ScalarMappable(Normalize(low, high), matplotlib.colormaps.get_cmap(cmap))
