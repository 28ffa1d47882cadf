"""The errors that stcontrol raises."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .results.solution import Solution


class InputError(ValueError):
    """An argument is wrong. The message names the argument and the cause."""


class ConvergenceError(RuntimeError):
    """The solver gave up. `solution` is the last iterate, with `converged` false.

    `solved` holds the solutions that a `sparsity_path` had found by then.
    """

    def __init__(self, message: str, solution: Solution, solved: tuple[Solution, ...] = ()) -> None:
        super().__init__(message)
        self.solution, self.solved = solution, solved

    def __reduce__(self) -> tuple[type[ConvergenceError], tuple[object, ...]]:
        return ConvergenceError, (str(self), self.solution, self.solved)
