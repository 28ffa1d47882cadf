"""One point of Newton's method, as a value."""

from typing import NamedTuple

from .controls.penalty import Linearised
from .unknowns import Array, Unknowns


class Iterate(NamedTuple):
    """The `values` of u and p at the owned nodes, p̄ on the owned pieces, and the `control`.

    Nobody writes into these arrays, so an iterate can be kept and returned to without a copy.
    """

    values: Array
    p_mean: Array
    control: Linearised

    @property
    def u(self) -> Array:
        """The state, less its offset."""
        return Unknowns.of(self.values).state

    @property
    def p(self) -> Array:
        """The adjoint."""
        return Unknowns.of(self.values).adjoint

    @property
    def z(self) -> Array:
        """The control's values."""
        return self.control.z
