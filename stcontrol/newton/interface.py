"""All that Newton's method knows of a system. Each array of unknowns is laid out as `Unknowns`."""

from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from ..optimality.control import Control
from ..optimality.unknowns import Array


class System(Protocol):
    """The state and adjoint equations at one iterate, with their right sides in `load`.

    `cold_start` is zero but for pinned values. `p_mean`, `z` and `gain` are p̄, the control and
    −dz/dp̄ on each piece. `volume` and `duration` measure Q, and `attention` is the weight of the
    observation relative to all of Q. `response_time` is roughly for how long the state remembers a
    control: T, or less if walls drain it.
    """

    comm: MPI.Comm
    load: Array
    cold_start: Array
    cold_residual: Array
    is_solved_cold: bool
    p_mean: Array
    z: Array
    gain: Array
    volume: float
    duration: float
    attention: float
    response_time: float

    @property
    def control(self) -> Control:
        """The pieces of the control, and its formula."""

    @property
    def values(self) -> Array:
        """A copy of the iterate."""

    def move_to(self, values: Array) -> None:
        """Take `values` as the iterate, except where it is pinned, and project the control."""

    def hold(self, z: Array, gain: Array) -> None:
        """Use these in place of the projection, until the next move."""

    def residual(self) -> Array:
        """Return left minus right side, with zero in pinned rows."""

    def coupling(self) -> Array:
        """Return the terms by which each equation feels the other: B z, and the observed u."""

    def observed_square(self, du: Array) -> float:
        """Return the square of a change of the state, in the norm of J."""

    def stays_linear(self, du: Array, length: float) -> bool:
        """Return whether on this step the reaction strays by under half the linear terms."""


class Linearisation(Protocol):
    """Newton's matrix with its solver."""

    def assemble(self, weight: float, floors: tuple[float, float]) -> object:
        """Linearise at the iterate, with the adjoint equation times `weight`.

        `floors` bound R′(u) and χ − R″(u) p from below.
        """

    def follow_sets(self) -> object:
        """Keep the matrix, but for the present gain."""

    def solve(self, right: Array, rtol: float) -> tuple[Array, int, str | None]:
        """Return the solution, the iterations, and the reason if it is no solution."""

    def free(self) -> None:
        """Give back the memory."""


def norms(array: Array, comm: MPI.Comm) -> Any:
    """Return the Euclidean norm of each unknown, over all ranks, as one row."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(comm.allreduce(np.einsum("ij,ij->j", array, array)))
