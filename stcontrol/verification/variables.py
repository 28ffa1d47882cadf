"""What pyadjoint takes as the variable of each kind of control."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse

from ..backend.versions import riesz_options
from ..mesh.functions import field, with_components
from ..mesh.parallel.rows import Sparse
from ..optimality.controls.joined import MeshControl, Placed
from ..optimality.controls.operator import Operator
from ..optimality.unknowns import Array

# The mass matrices are diagonal, which the default direct solver takes minutes to find out.
_DIAGONAL = {"ksp_type": "preonly", "pc_type": "jacobi"}


def variable_for(
    control: MeshControl, parts: list[Placed], z: Array, function: fd.Function, for_users: bool
) -> tuple[pyadjoint.Control, Any]:
    """Return the variable of one control, and the part of J that is no integral over Q, if any.

    That is the `function` that forms see. `for_users`, the tape first takes a steady control's
    mean in time, and makes the force of actuators from their amplitudes.
    """
    first, space = parts[0].operator, function.function_space()
    product = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
    product = first.carrier.product(product) if hasattr(first, "carrier") else product * fd.dx
    if not for_users or parts[0].is_local:
        return pyadjoint.Control(function, **riesz_options(product, _DIAGONAL)), None
    if first.times is None:
        variable, carrier = function.copy(deepcopy=True), first.carrier

        def mean(_: int, nodal: Array) -> Array:
            return first.function(first.gathered(carrier.collect(nodal))).dat.data_ro

        def transposed(_: int, dual: Array) -> Array:
            sums = first.spread(first.gathered(carrier.collect(dual) / carrier.measures))
            return carrier.function(sums * carrier.measures).dat.data_ro

        given = pyadjoint.Control(variable, **riesz_options(product, _DIAGONAL))
        _Linear(variable, function, len(parts), mean, transposed)
        return given, None

    def table(values: Array) -> Array:
        return np.stack([k.operator.table(values[k.pieces]) for k in parts], axis=-1)

    with pyadjoint.stop_annotating():
        line = fd.IntervalMesh(len(first.times) - 1, 1, comm=fd.COMM_SELF, reorder=False)
        line.coordinates.dat.data[:] = first.times
        space = with_components(fd.FunctionSpace(line, "DG", 0), table(z)[0].size)
        rho = field(space, table(np.broadcast_to(control.penalty.rho, len(z))))
        variable, forces = (
            field(space, table(z), "amplitudes"),
            [forces_of(k.operator) for k in parts],
        )
    given, comm = pyadjoint.Control(variable), first.domain.comm
    _Linear(
        variable,
        function,
        len(parts),
        lambda i, q: forces[i].T @ q,
        lambda i, k: comm.allreduce(forces[i] @ k),
    )
    return given, fd.assemble(fd.inner(fd.elem_mult(rho, variable), variable) / 2 * fd.dx)


def forces_of(operator: Operator) -> Sparse:
    """Return the Function of each piece alone as a row. The chain rule thus needs no `means`."""
    numbers = np.arange(len(operator.measures))
    count = operator.domain.comm.allreduce(len(numbers))
    rows = (operator.function((numbers == k) * 1.0).dat.data_ro for k in range(count))
    return scipy.sparse.vstack([Sparse(row.reshape(1, -1)) for row in rows], format="csr")


class _Linear(pyadjoint.Block):  # type: ignore[misc]
    """Tapes that a `target` follows from a `source`, by a map for each of so many columns."""

    def __init__(
        self,
        source: fd.Function,
        target: fd.Function,
        columns: int,
        forward: Callable[[int, Array], Array],
        transposed: Callable[[int, Array], Array],
    ) -> None:
        super().__init__()
        self._spaces, self._columns = (source.function_space(), target.function_space()), columns
        self._forward, self._transposed = forward, transposed
        self.add_dependency(source)
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(target.create_block_variable())

    def recompute_component(self, inputs: Any, *_: Any) -> Any:
        return self._mapped(self._forward, inputs[0], fd.Function(self._spaces[1]))

    def evaluate_tlm_component(self, _inputs: Any, tlm_inputs: Any, *_: Any) -> Any:
        return self.recompute_component(tlm_inputs)

    def evaluate_adj_component(self, _inputs: Any, adj_inputs: Any, *_: Any) -> Any:
        return self._mapped(self._transposed, adj_inputs[0], fd.Cofunction(self._spaces[0].dual()))

    def evaluate_hessian_component(self, inputs: Any, hessian_inputs: Any, *_: Any) -> Any:
        return self.evaluate_adj_component(inputs, hessian_inputs)

    def _mapped(self, apply: Callable[[int, Array], Array], given: Any, result: Any) -> Any:
        columns = [apply(*k) for k in enumerate(given.dat.data_ro.reshape(-1, self._columns).T)]
        result.dat.data_wo.reshape(-1, self._columns)[:] = np.column_stack(columns)
        return result
