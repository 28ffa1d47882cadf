"""All that Newton's method knows of a system. Each array of unknowns is laid out as `Unknowns`."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..optimality.constraints.budget import Budget
from ..optimality.controls.control import Control, LinearMap
from ..optimality.controls.penalty import Linearised, Penalty
from ..optimality.iterate import Iterate
from ..optimality.unknowns import Array, Unknowns

if TYPE_CHECKING:  # It compiles its loops with Firedrake's compiler.
    from ..optimality.controls.barrier import Barrier


class Windows(Protocol):
    """The state equation for one control, on one span of time after another.

    Q lasts from `first` to `last`. `initial` is u where it is known at once, and NaN elsewhere.
    u is measured from `offset`. `is_free` marks the unknowns of the open window.
    """

    comm: MPI.Comm
    first: float
    last: float
    initial: Array
    offset: Array
    sizes: Array
    forces: Array
    is_free: NDArray[np.bool_]

    def step_at(self, time: float) -> float:
        """Return the mean length in time of the cells that begin by this time and go on."""

    def open(self, start: float, end: float, u: Array) -> Array:
        """Turn to this span, with u given up to its start. Return u with a guess within it."""

    def residual(self, u: Array) -> Array:
        """Return the residual in the window's own rows, and zero in all others."""

    def solve(self, right: Array) -> Array | None:
        """Return a change of u, by the derivative at the last residual's u, if there is one."""


class Slabs(Protocol):
    """The state equation for one control, on one slab after another. They lie between the `levels`.

    Arrays have the owned nodes of the open slab, but for the whole `state` so far.
    """

    comm: MPI.Comm
    levels: Array
    offset: Array
    sizes: Array
    forces: Array

    @property
    def state(self) -> Array:
        """u as it was in the last `residual` of each slab."""

    def open(self, slab: int) -> Array:
        """Turn to the first slab or to the next, and return a guess of u."""

    def residual(self, u: Array) -> Array:
        """Return the residual, with zero in pinned rows."""

    def linearise(self, *, without_growth: bool = False) -> None:
        """Take the derivative at the last residual's u, or that less the reaction's growth."""

    def solve(self, right: Array) -> Array | None:
        """Return a change of u by the last derivative, of whichever slab, if there is one."""

    def restrained(self, du: Array) -> Array:
        """Cut a change of the last residual's u short where it runs into a peak of the capacity."""


class Objective(Protocol):
    """The part j of J that depends on the state. `optimality.costs.cost` explains these."""

    @property
    def is_quadratic(self) -> bool:
        """Whether its curvature is the same for all u."""

    def value_at(self, u: Array) -> float: ...

    def magnitude_at(self, u: Array) -> float: ...

    def slope_at(self, u: Array, du: Array) -> float: ...

    def curvature_at(self, u: Array, du: Array) -> float: ...

    def decrement_at(self, u: Array) -> float: ...


class Bounds(Protocol):
    """The constraints g ≤ 0 on the state. `optimality.constraints.state_bounds` explains these."""

    nodes: NDArray[np.intp]
    signs: Array
    masses: Array
    is_idle: bool
    is_held: bool

    def hold(self, estimate: float | Array, gamma: float | Array = 0.0) -> None: ...

    def excess(self, u: Array) -> Array: ...

    def multipliers(self, u: Array) -> Array: ...

    def ranges(self, u: Array) -> Array: ...

    def at_nodes(self, values: Array) -> Array: ...

    def integral(self, values: Any) -> float: ...


class System(Protocol):
    """The state and adjoint equations at one iterate, with their right sides in `load`.

    u is measured from an offset, which `origin` holds beside a zero for p. `cold_start` is zero but
    for pinned values. `is_variational` says that the adjoint equation is the transpose of the state
    equation, so that a solution is a stationary point of J. One that `is_causal` has `slabs`, and
    any other has `windows`.

    The rest says how large things are. `sizes` are those of u at each node, and `forces` those
    of its equation, which has the capacity too. They give the `units` of u and p, and the
    `equation_units`. A wall's `stiffness` multiplies the state equation at its nodes,
    and divides p. `volume` and `duration` measure Q. `weight` is the mean curvature of the costs,
    which is 1 for the paper's, and `peak` their curvature where they count.
    `response_time` is roughly for how long the state remembers a
    control: T, or less if walls drain it.
    """

    comm: MPI.Comm
    load: Array
    cold_start: Array
    cold_residual: Array
    pinned: NDArray[np.bool_]
    is_solved_cold: bool
    is_variational: bool
    is_causal: bool
    iterate: Iterate
    sizes: float | Array
    forces: float | Array
    units: Array
    equation_units: Array
    stiffness: float | Array
    volume: float
    duration: float
    weight: float
    peak: float
    response_time: float
    budget: Budget | None

    @property
    def control(self) -> Control[LinearMap]:
        """Its operator and its penalty."""

    @property
    def lagrangian(self) -> Objective:
        """The sum of the costs, and the term of the `bounds`."""

    @property
    def bounds(self) -> Bounds | None:
        """Those on the state."""

    @property
    def magnitude(self) -> float:
        """The sum of the moduli of J's terms."""

    @property
    def scale(self) -> float:
        """That of the costs, for a state that stays at its offset."""

    @property
    def origin(self) -> Array:
        """What the unknowns are measured from."""

    @property
    def pull(self) -> Array:
        """The gradient of the costs at the offset."""

    @property
    def masses(self) -> Array:
        """The share of Q that belongs to each node."""

    @property
    def target(self) -> Array:
        """The state that J asks for, with NaN in a component that it leaves out."""

    @property
    def is_linear(self) -> bool:
        """Whether the state equation is."""

    @property
    def growth(self) -> float:
        """The fastest rate at which the reaction lets a perturbation of a likely state grow."""

    @property
    def longest_step(self) -> float:
        """The largest extent of a cell in time."""

    @property
    def has_fronts(self) -> bool:
        """Whether there is time enough for that growth to shape the state."""

    @property
    def sharpness(self) -> float:
        """How often c or κ would grow by e over the range of likely states, at its steepest."""

    def windows(self, z: Array) -> Windows:
        """Return the state equation for this control."""

    def slabs(self, z: Array) -> Slabs:
        """Likewise."""

    def restrained(self, direction: Array) -> Array:
        """Cut a step short at the nodes where it runs into a peak of the capacity."""

    def move_to(self, values: Array) -> None:
        """Take `values` as the iterate, except where it is pinned, and project the control."""

    def hold(self, control: Linearised) -> None:
        """Use this in place of the projection, until the next move."""

    def barrier(self, margin: float) -> "Barrier":
        """Return the interior point method, whose parts begin this force from their bounds."""

    def set_penalty(self, penalty: Penalty) -> None:
        """Use this from the next move on."""

    def set_budget(self, budget: Budget) -> None:
        """Add its multiplier to μ, from the next move on."""

    @property
    def stated_control(self) -> Control[Any]:
        """The control with the problem's own μ."""

    @property
    def objective(self) -> Objective:
        """The sum of the costs."""

    @property
    def few_pieces(self) -> NDArray[np.integer] | None:
        """The owned pieces of y, if the problem has a dense block. The first rank has them all.

        It has none if the state is bounded beside a field, which can make all bounds active.
        """

    @property
    def has_field(self) -> bool:
        """Whether it has a control that is no part of y, and not given."""

    def first_amplitudes(self) -> Array | None:
        """Return the y of a guess, or of the last solve, if there is one."""

    def hold_amplitudes(self, pieces: Any, y: Array) -> None:
        """Give these pieces the values y in place of their projection, from the next move on."""

    def release_amplitudes(self) -> None:
        """Project them again, from the next move on."""

    def without_amplitudes(self) -> AbstractContextManager[None]:
        """Let the penalty admit no other y for a while."""

    def with_gradient(self, values: Array, gradient: Array) -> Array:
        """Return the values with the least change of p that gives y this gradient w p̄."""

    def residual(self) -> Array:
        """Return left minus right side, with zero in pinned rows."""

    def stays_linear(self, du: Array) -> bool:
        """Return whether the reaction and the laws stay near their tangents on this step."""


class Responses(Protocol):
    """X, the states of the few unknowns in their `sizes`. `linear.responses` explains these."""

    count: int

    def __call__(self, y: Array) -> Array: ...

    def transposed(self, loads: Array) -> Array: ...

    def rows(self, nodes: NDArray[np.intp]) -> Array: ...


class Condensed(Protocol):
    """Newton's matrix K for a y that is held, with the reduced `hessian` of J by y on all ranks."""

    hessian: Array
    responses: Any

    @property
    def iterations(self) -> int:
        """Those of the last solve."""

    def solve(self, right: Array, *, with_adjoint: bool = True) -> Array:
        """Return K⁻¹ times the right side, or at least its u. It may raise `LinearFailure`."""

    def free(self) -> None:
        """Give back the memory."""


class Linearisation(Protocol):
    """Newton's matrix with its solver."""

    def assemble(self, weight: float, damping: tuple[float, float], slack: Array | None) -> object:
        """Linearise at the iterate, with the adjoint equation times `weight`.

        With `damping` (θ, σ), the curvature χ − R″(u) p makes up the share θ of what it lacks to
        χ/2, and gains σ. The state equation gains `slack` times δp.
        """

    def follow_sets(self) -> object:
        """Keep the matrix, but for the control's present slope."""

    def solve(
        self, right: Array, rtol: float, *, insist: bool, again: bool = False
    ) -> tuple[Array, int, str | None]:
        """Return the solution, the iterations, and the reason if it is no solution.

        Only with `insist` may that take a costly direct solve. `again` says that the matrix is
        that of the last solve.
        """

    def condensed(self, pieces: Any, kept: float, *, has_field: bool) -> Condensed:
        """Eliminate (u, p) from the last matrix, in which this share of C is `kept`."""

    def free(self) -> None:
        """Give back the memory."""


def norms(values: Array, system: System, units: Array | None = None) -> Any:
    """Return the Euclidean norm of each unknown in its `units`, over all ranks, as one row."""
    units = system.units if units is None else units
    with np.errstate(over="ignore", invalid="ignore"):
        values, common = (values, units) if units.ndim == 1 else (values / units, 1)
        return np.sqrt(system.comm.allreduce(np.einsum("ij,ij->j", values, values))) / common


def residual_norms(rows: Array, system: System) -> Any:
    """Return those of the two equations. A stiff wall's rows count by what they do to u."""
    return norms(rows, system, system.equation_units * Unknowns(system.stiffness, 1.0).array())


def force_of_the_control(system: System) -> Unknowns:
    """Return the norms of what z adds to the two equations."""
    return Unknowns.of(residual_norms(system.control.rows(system.iterate.z), system))
