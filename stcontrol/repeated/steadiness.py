"""Whether a problem's data stay the same at all times, and from one call to the next."""

from collections.abc import Hashable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.versions import coordinate_count
from ..mesh.domain import Domain
from ..mesh.pointwise import Formula
from ..problem.controls import Actuators
from ..problem.costs import Sensors
from ..problem.data import takes_the_state
from ..problem.posing import evaluated
from ..problem.problem import Problem, controls, parts
from ..problem.sampled import Sampled

_ANY_STATE = 0.7390851332151607  # No datum holds this number, so it stands for u.


def steady_data(problem: Problem, domain: Domain) -> dict[str, Any] | None:
    """Return what tells each datum from any other, if the problem may be one of repeated slabs."""
    laws = (law for k in parts(problem) for law in (k.capacity, k.diffusion, k.velocity))
    if any(map(takes_the_state, laws)) or any(isinstance(k, Sensors) for k in problem.costs):
        return None
    if not all(isinstance(k, Actuators) for k in controls(problem)):
        return None
    states = (fd.Constant(_ANY_STATE * (1 + c)) for c in range(problem.components))
    found: dict[str, Any] = {}
    for name, datum in evaluated(problem, domain, {}, list(states)).items():
        axes, found[name] = _signature(datum)
        if axes > domain.dimension:
            return None
    return found


def _signature(datum: Any) -> tuple[float, Any]:
    """Return how many coordinates a datum needs, and all that its values follow from."""
    if isinstance(datum, Sampled):
        return len(datum.axes), [k.tobytes() for k in (datum.values, *datum.axes)]
    if not isinstance(datum, Expr):
        return 0, datum.tobytes() if isinstance(datum, np.ndarray) else datum
    if isinstance(datum, ufl.classes.Condition):
        datum = ufl.conditional(datum, 1, 0)
    formula = Formula(*(datum[i] if i else datum for i in np.ndindex(datum.ufl_shape)))
    axes, values = [k + 1 for k in formula.axes], list[Hashable]()
    for function in formula.functions:
        mesh = function.function_space().mesh()
        axes.append(coordinate_count(mesh) * (function.ufl_element().family() != "Real"))
        values += [k.dat.data_ro.tobytes() for k in (*function.subfunctions, mesh.coordinates)]
    return max(axes, default=0) if formula.is_pointwise else np.inf, (formula.signature, values)
