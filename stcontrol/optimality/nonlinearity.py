"""Whether a step leaves the range in which the reactions are close to their linearisations."""

from collections.abc import Callable

import firedrake as fd
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..backend.assembly import assembler
from ..mesh.calculus import apart
from .coefficients import Coefficients
from .unknowns import Array


class Nonlinearity:
    """`measures` has an integral for each reaction that is not linear, at the state u.

    It is the square of Taylor's remainder, less a quarter of the square of the linear terms. Those
    count the time derivative as c δu over the `response_time`.
    """

    def __init__(
        self,
        k: Coefficients,
        u: Expr,
        response_time: float,
    ) -> None:
        self._step = step = fd.Function(k.space)
        self.measures: list[Callable[[], float]] = []
        values, jacobian, hessian = k.reaction(u)
        is_curved = any(not isinstance(b, Zero) for rows in hessian for row in rows for b in row)
        if is_curved:
            total = 0
            for c, moved in enumerate(k.reaction(u + step).values):
                changes = [entry * du for entry, du in zip(jacobian[c], apart(step), strict=True)]
                linear = sum(map(abs, changes)) + abs(apart(step)[c]) * fd.Constant(
                    k.capacities[c] / response_time
                )
                squares = (moved - values[c] - sum(changes)) ** 2 - linear**2 / 4
                total += squares / fd.Constant(k.forces[c] ** 2)
            self.measures.append(assembler(total * k.components[0].dx))
        for c, u_c, du in k.each(u, step):
            for wall in c.reacting_walls:
                value, first, second = c.wall_reaction(wall, u_c)
                remainder = c.wall_reaction(wall, u_c + du)[0] - value - first * du
                conduction = fd.Constant(
                    (c.transport.typical * c.transport.mean_capacity / response_time) ** 0.5
                )
                linear = (abs(first) + abs(c.wall_datum(wall, "alpha")) + conduction) * du
                if not isinstance(second, Zero):
                    self.measures.append(assembler(c.on_wall(wall, remainder**2 - linear**2 / 4)))

    def is_small(self, du: Array) -> bool:
        """Return whether on this step each remainder stays below half of its linear terms."""
        self._step.dat.data_wo.reshape(-1)[:] = du
        return all(measure() <= 0 for measure in self.measures)
