"""The errors that stcontrol raises."""

from typing import Any


class InputError(ValueError):
    """An argument is wrong. The message names the argument and the cause."""


class ConvergenceError(RuntimeError):
    """The solver gave up. `solution` is the last iterate, with `converged` false.

    `best` is the Solution with the least J that was found to obey the state equation, or None.
    `solved` holds the solutions that a `sparsity_path` had found by then.
    """

    def __init__(
        self, message: str, solution: Any, solved: tuple[Any, ...] = (), best: Any = None
    ) -> None:
        super().__init__(message)
        self.solution, self.solved, self.best = solution, solved, best

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (str(self), self.solution, self.solved, self.best)


class InfeasibleError(ConvergenceError):
    """No admissible control keeps the state within its bounds. `best` has the least violation."""


class LinearFailure(ArithmeticError):
    """A step of Newton's method was not found. It never reaches a user."""
