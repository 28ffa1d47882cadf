"""What limits the control in each cell: its bounds, its region and the weight μ."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..mesh.simplices import Array
from ..problem.problem import Problem
from .mesh_data import MeshData

Cellwise = float | Array
"""One number for all cells, or one for each owned cell."""


@dataclass(frozen=True)
class Constraints:
    """μ and the bounds, with an infinity for none. Outside its region z lies between 0 and 0."""

    mu: Cellwise
    lower: Cellwise
    upper: Cellwise

    @classmethod
    def of(cls, problem: Problem, data: MeshData) -> "Constraints":
        """Evaluate them, or raise with a place where they make no sense."""

        def cellwise(name: str, datum: Any, default: float = 0) -> Cellwise:
            if datum is None or isinstance(datum, float):
                return default if datum is None else datum
            return data.at_centres(name, datum)

        mu = cellwise("mu", problem.mu)
        lower = cellwise("bounds[0]", problem.bounds[0], -math.inf)
        upper = cellwise("bounds[1]", problem.bounds[1], math.inf)
        if problem.control_region is not None:
            inside = data.region("control_region", problem.control_region)
            lower, upper = np.where(inside, lower, 0.0), np.where(inside, upper, 0.0)
        if place := data.domain.cell_place(mu < 0):
            raise InputError(f"mu is negative near {place}")
        if place := data.domain.cell_place(lower > upper):
            raise InputError(f"bounds cross near {place}: the lower bound exceeds the upper")
        return cls(mu, lower, upper)

    @property
    def bounds(self) -> tuple[Cellwise, Cellwise]:
        """(a, b)."""
        return self.lower, self.upper
