"""The closed forms on straight walls: a Robin term whose α is a number, and a `WallControl`."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form
from ufl.core.expr import Expr

from .. import arguments
from ..backend.numbering import summed
from ..mesh.arrays.simplices import Indices
from ..mesh.parallel.graph import global_numbers
from ..problem.conditions import Robin
from .coefficients import Coefficients
from .controls.wall import WallFacets
from .unknowns import WIDTH, Array, Unknowns


class WallForms:
    """Those that `take` finds in a form. The `fields` are u, v, q and p, or their changes.

    `control` is the control's term of that form.
    """

    def __init__(
        self,
        k: Coefficients,
        take: Callable[..., bool],
        fields: Sequence[Expr],
        control: Form,
    ) -> None:
        self._k, domain = k, k.domain
        self._exchanges: list[tuple[int, Indices, Array]] = []
        for i, (c, u, v, q, p) in enumerate(k.each(*fields)):
            for wall in (wall for wall in c.walls if isinstance(wall.condition, Robin)):
                alpha = c.wall_datum(wall, "alpha")
                forms = (c.on_wall(wall, alpha * a * b) for a, b in ((u, v), (q, p)))
                if arguments.is_constant(alpha) and take(*forms):
                    chosen = domain.surface("wall", wall.marker)
                    integrals = domain.wall_measures()[chosen] * cast(
                        float, arguments.number(alpha)
                    )
                    self._exchanges.append((i, domain.on_surface(domain.p1)[chosen], integrals))
        parts = k.control.operator.parts
        is_on_wall = all(isinstance(own.operator, WallFacets) and not own.varies for own in parts)
        self._has_control = is_on_wall and take(control)
        corners = domain.dimension + 1
        self._overlaps = (1 + np.eye(corners)) / (corners * (corners + 1))  # Of two hats.

    def add_left_sides(self, rows: Array, unknowns: Array, z: Array) -> None:
        """Add to the owned `rows`. The `unknowns` have a row for each vertex, the halo's too."""
        count, p1 = len(self._k.components), self._k.domain.p1
        for c, vertices, integrals in self._exchanges:
            for slot in range(WIDTH):
                loads = integrals[:, None] * unknowns[vertices, WIDTH * c + slot] @ self._overlaps
                rows[c::count, slot] += summed(p1, vertices.reshape(-1, 1), loads.ravel())
        if self._has_control:
            Unknowns.of(rows).state[:] -= self._k.control.operator.load(z)

    def add_derivative(self, matrix: PETSc.Mat, slope: Array, weight: float) -> None:
        """Add to Newton's matrix, whose adjoint equation has this `weight`."""
        state, adjoint = Unknowns(*range(WIDTH))

        def add(c: int, row: int, column: int, vertices: Indices, entries: Array) -> None:
            first = matrix.getBlockSize() * global_numbers(self._k.domain)[vertices] + WIDTH * c
            if len(vertices):
                matrix.setValuesRCV(first + row, first + column, entries, addv=True)

        for c, vertices, integrals in self._exchanges:
            masses = np.outer(integrals, self._overlaps)
            add(c, state, state, vertices, masses)
            add(c, adjoint, adjoint, vertices, weight * masses)
        for c, part, own in self._k.control.operator.each(slope) if self._has_control else ():
            add(c, state, adjoint, *part.entries(own))
