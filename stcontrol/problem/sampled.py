"""Measured data: a NumPy array on a regular grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import arguments
from ..errors import InputError


class Sampled:
    """A datum with the value `values[i, j, k]` at `(axes[0][i], axes[1][j], axes[2][k])`.

    The axes are those of x, and then that of t unless the datum is the same at all times. Further
    axes of `values` hold the components of a vector or a matrix. It is multilinear between the
    samples. Both arguments are copied.
    """

    def __init__(self, values: ArrayLike, axes: Sequence[ArrayLike] | ArrayLike) -> None:
        if not isinstance(axes := arguments.unwrapped(axes), tuple | list | np.ndarray) or not len(
            axes
        ):
            raise InputError(f"Sampled: axes={axes!r} must be a list with an array for each axis")
        given = [axes] if np.isscalar(axes[0]) else list(axes)
        self.axes = tuple(_axis(f"axes[{i}]", axis) for i, axis in enumerate(given))
        self.values = _numbers("values", values)
        lengths = tuple(map(len, self.axes))
        if self.values.shape[: len(lengths)] != lengths:
            raise InputError(
                f"Sampled: values has the shape {self.values.shape}, and the axes have the lengths "
                f"{lengths}. The order is that of the axes: use numpy.meshgrid(..., indexing='ij')."
            )
        self._refuse("Sampled", np.isnan(self.values), "NaN or masked")

    def check_finite(self, name: str) -> None:
        """Raise if a value is infinite, as only a bound's may be."""
        self._refuse(name, np.isinf(self.values), "infinite")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self.values.shape[len(self.axes) :]

    def __repr__(self) -> str:
        grid = " x ".join(f"{len(k)} in [{k.min():g}, {k.max():g}]" for k in self.axes)
        return f"<Sampled: {grid}>"

    def _refuse(self, name: str, flags: NDArray[np.bool_], fault: str) -> None:
        if len(bad := np.argwhere(flags)):
            place = ", ".join(f"{axis[i]:g}" for axis, i in zip(self.axes, bad[0], strict=False))
            raise InputError(
                f"{name}: values{bad[0].tolist()}, at ({place}), is {fault}. "
                f"There are {len(bad):,} such."
            )


def _numbers(name: str, given: object) -> NDArray[np.float64]:
    return arguments.table(f"Sampled: {name}", given)


def _axis(name: str, given: object) -> NDArray[np.float64]:
    axis = _numbers(name, given)
    if axis.ndim != 1 or len(axis) < 2:
        raise InputError(f"Sampled: {name} has the shape {axis.shape}: expected 2 or more numbers")
    if not np.isfinite(axis).all() or abs(np.sign(np.diff(axis)).sum()) < len(axis) - 1:
        raise InputError(f"Sampled: {name} must be finite, and strictly rising or falling")
    return axis
