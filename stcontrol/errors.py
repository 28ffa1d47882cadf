"""The errors that stcontrol raises."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .solution import Solution


class InputError(ValueError):
    """An argument is wrong. The message names the argument and the cause."""


class ConvergenceError(RuntimeError):
    """The solver gave up. `solution` is the last iterate, with `converged` false."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type[ConvergenceError], tuple[str, Solution]]:
        return ConvergenceError, (str(self), self.solution)
