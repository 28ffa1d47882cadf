"""A budget ‖z‖₁ ≤ B. Its multiplier adds to μ, so the paper's projection stays as it is."""

from dataclasses import replace
from typing import NamedTuple

from ...errors import InputError
from ..controls.penalty import Penalty
from ..unknowns import Array


class Budget(NamedTuple):
    """B with its `multiplier`."""

    limit: float
    multiplier: float = 0.0

    @classmethod
    def checked(cls, limit: float, penalty: Penalty) -> "Budget":
        """Return the budget, if an admissible control keeps it."""
        if (least := spent(penalty, penalty.nearest_to_zero())) > limit:
            raise InputError(
                f"budget={limit:g}: the bounds allow no control with ‖z‖₁ below {least:g}"
            )
        return cls(limit)


def spent(penalty: Penalty, z: Array) -> float:
    """Return the norm that μ multiplies."""
    return replace(penalty, rho=0.0, mu=1.0).cost(z)
