"""Watch the linear solves of the checkout, or of a release."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

from stcontrol.linear.solver import LinearSolver
from stcontrol.progress import Progress

from .goals import Goal


@dataclass
class Tally:
    """How often MUMPS took over, and how many solves gave Newton's method no direction."""

    rescues: int = 0
    failures: int = 0


@contextmanager
def tallied() -> Iterator[Tally]:
    """Count them within a block."""
    tally, solve, say, depth = Tally(), LinearSolver.solve, Progress.say, [0]

    def counted(*arguments: Any, **options: Any) -> Any:
        depth[0] += 1  # A solve calls itself for its next plan.
        try:
            result = solve(*arguments, **options)
        finally:
            depth[0] -= 1
        tally.failures += not depth[0] and result.failure is not None
        return result

    def heard(progress: Progress, text: str) -> None:
        tally.rescues += "MUMPS takes over" in text
        say(progress, text)

    with (
        mock.patch.object(LinearSolver, "solve", counted),
        mock.patch.object(Progress, "say", heard),
    ):
        yield tally


def rescue_goals(tallies: list[tuple[int, Tally, bool]]) -> list[Goal]:
    """Return the goals of a sweep, given d, the tally and whether it converged for each problem."""
    plane = [tally.rescues > 0 for d, tally, _ in tallies if d == 2]
    lost = [tally.failures > 0 and not converged for d, tally, converged in tallies if d == 3]
    goals = [
        Goal(f"Of {len(plane)} with d = 2, MUMPS rescues", sum(plane), "≤", len(plane) // 100),
        Goal("With d = 3, problems that fail after a failed linear solve", sum(lost), "≤", 0),
    ]
    return [goal for goal, problems in zip(goals, (plane, lost), strict=True) if problems]
