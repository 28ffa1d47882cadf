"""The fast path for a datum that is a formula in (x, t): its load and its square, by loads.c."""

from pathlib import Path

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes, owned_sums
from ..mesh.domain import Domain
from ..mesh.pointwise import Formula
from . import lanes
from .unknowns import Array


def load_and_square(
    domain: Domain, datum: Expr, weights: float | Array, degree: int
) -> tuple[Array, float] | None:
    """Return ∫ w f v at the owned vertices, and ∫ w f², unless that must be left to Firedrake."""
    if not domain.has_plain_coordinates():
        return None
    formula = Formula(ufl.as_ufl(datum))
    if (code := formula.as_c(["AT(f)"], {}, "AT(x[{}])")) is None:
        return None
    library = lanes.library(Path(__file__).with_suffix(".c"), domain, degree, POINTWISE=code)
    cells, loads, square = cell_nodes(domain.p1), np.zeros(len(domain.vertices())), np.zeros(1)
    mesh = len(cells), cells, domain.vertices(), weights * domain.cell_volumes()
    library.call("integrate", *mesh, formula.numbers(), loads, square)
    return owned_sums(domain.p1, loads), float(domain.comm.allreduce(square[0]))
