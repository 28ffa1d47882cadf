"""Zones of the first mesh: cells between which no datum jumps, so that remeshing may merge them."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.classes import Condition, Conditional
from ufl.corealg.traversal import unique_pre_traversal

from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..optimality.coefficients import Coefficients
from ..problem.problem import Problem, controls

_PRIME = 2**31 - 1


def zones(problem: Problem, domain: Domain) -> Array:
    """Return a row for each owned cell, which is equal for the cells of one zone.

    A formula can jump only where one of its conditions changes. Measured data may do so anywhere.
    """
    k, centres = Coefficients(problem, domain), domain.centres()
    data = k.components[0].datum
    columns: list[NDArray[Any]] = [np.zeros(len(centres))]
    if data.has_measured:
        return centres
    nodes = [node for value in data.given for node in unique_pre_traversal(value)]
    conditions = [node.ufl_operands[0] for node in nodes if isinstance(node, Conditional)]
    conditions += [value for value in data.given if isinstance(value, Condition)]
    if conditions := [c for c in dict.fromkeys(conditions) if not extract_coefficients(c)]:
        code = sum(ufl.conditional(c, pow(2, i, _PRIME), 0) for i, c in enumerate(conditions))
        columns.append(fd.Function(domain.dg0).interpolate(code).dat.data_ro)
    for part in k.control.operator.parts:
        if getattr(controls(problem)[part.number], "steps", None):
            columns.append(np.searchsorted(part.operator.times, centres[:, -1]))
    return np.column_stack(columns)
