"""The capacity c, the velocity β and the diffusion κ, and their derivatives by the state."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Condition, Zero
from ufl.core.expr import Expr

from ..mesh.calculus import apart, joined
from ..problem.data import Kind
from ..problem.expressions import plain

KINDS: dict[str, Kind] = {"capacity": "scalar", "velocity": "vector", "diffusion": "tensor"}


class Laws(NamedTuple):
    """Those of one component, or their derivatives. None stands for zero."""

    capacity: Any = None
    velocity: Any = None
    diffusion: Any = None

    def present(self) -> Iterator[tuple[str, Any]]:
        """Yield the name and the value of each that is there."""
        return ((name, law) for name, law in self._asdict().items() if law is not None)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Laws":
        """Return the `change` of each."""
        changed = {name: change(law) for name, law in self.present()}
        return Laws(**{name: law for name, law in changed.items() if not isinstance(law, Zero)})


class Expansion(NamedTuple):
    """The laws that depend on u. Each index of their derivatives is a component of u."""

    values: Laws
    first: list[Laws]
    second: list[list[Laws]]

    @classmethod
    def of(cls, laws: Callable[[Expr], Laws], u: Expr) -> "Expansion":
        """Differentiate a function of the state at u."""
        variables = list(map(ufl.variable, apart(u)))

        def gradient(values: Laws) -> list[Laws]:
            return [values.mapped(lambda law, w=w: ufl.diff(law, w)) for w in variables]  # type: ignore[misc]

        first = gradient(values := laws(joined(variables)))
        second = [[k.mapped(plain) for k in gradient(row)] for row in first]
        return cls(values.mapped(plain), [k.mapped(plain) for k in first], second)


def along(derivatives: Sequence[Laws], step: Expr) -> Laws:
    """Return the change of the laws for this change of the state: Σₐ ∂ₐL stepₐ."""
    # Entry by entry. UFL would give each product with a vector new indices, so none were equal.
    sums: dict[str, Any] = {}
    for laws, change in zip(derivatives, apart(step), strict=True):
        for name, law in laws.present():
            table = sums.setdefault(name, np.zeros(law.ufl_shape, dtype=object))
            for index in np.ndindex(law.ufl_shape):
                table[index] += law[index] * change
    return Laws(**{name: ufl.as_tensor(table.tolist()) for name, table in sums.items()})


def outflow(laws: Laws, mesh: ufl.Mesh) -> Expr:
    """Return (β, c)·n on a facet."""
    *normal, lean = ufl.FacetNormal(mesh)
    flow = 0 if laws.velocity is None else ufl.dot(laws.velocity, ufl.as_vector(normal))
    return laws.capacity * lean + flow


def qualities(law: Expr) -> dict[str, Condition]:
    """Return what a capacity or a diffusion must be, under the words for it."""
    if not law.ufl_shape:
        return {"positive": ufl.gt(law, 0)}
    found = {"positive": ufl.gt(ufl.tr(law), 0)}
    if (d := law.ufl_shape[0]) > 1:
        skew = sum(abs(law[i, j] - law[j, i]) for i in range(d) for j in range(i))
        # Sylvester's criterion.
        minors = [law[0, 0], law[0, 0] * law[1, 1] - law[0, 1] * law[1, 0], ufl.det(law)][:d]
        found["symmetric"] = ufl.le(skew, 1e-6 * ufl.tr(law))
        found["positive definite"] = ufl.gt(reduce(ufl.min_value, minors), 0)
    return found


def within_range(law: Expr) -> Expr:
    """Return the law, but NaN where it lacks a quality. No search accepts a step to there."""
    holds = reduce(ufl.And, qualities(law).values())
    return ufl.conditional(holds, 1.0, fd.Constant(math.nan)) * law
