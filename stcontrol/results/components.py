"""Choose one component of a system's result."""

from typing import Any

import firedrake as fd

from .. import arguments
from ..errors import InputError
from ..mesh.functions import components_of
from ..mesh.snapshot import as_computed


def scalar_field(field: Any, component: object) -> fd.Function:
    """Return one entry of a vector Function. Anything else is returned as it is."""
    if not isinstance(field, fd.Function) or len(field.ufl_shape) > 1:
        return field
    count = field.ufl_shape[0] if field.ufl_shape else 1
    if component is None and count > 1:
        raise InputError(
            f"field {field.name()!r} has {count} components. Choose one with component=, or "
            "interpolate it into scalar P1 or DG0 first."
        )
    index = _index(component, count, f"field {field.name()!r}")
    return components_of(as_computed(field))[index] if field.ufl_shape else field


def state_entry(solution: Any, component: object) -> int:
    """Return the component that a user means, by default the first that is observed."""
    if component is None:
        return int((solution.parameters.get("observed") or [0])[0])
    return _index(component, solution.parameters.get("components", 1), "the solution")


def control_entry(solution: Any, component: object) -> int:
    """Return which entry of the control acts on a component. The default is the first."""
    controlled = solution.parameters.get("controlled", [0])
    if component is None:
        return 0
    if (index := state_entry(solution, component)) not in controlled:
        raise InputError(f"component={index} is not controlled: only {controlled} are")
    return int(controlled.index(index))


def _index(component: object, count: int, owner: str) -> int:
    index = 0 if component is None else arguments.integer("component", component, minimum=0)
    if index >= count:
        raise InputError(f"component={index} is out of range: {owner} has {count}")
    return index
