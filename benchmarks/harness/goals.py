"""Markdown tables, and the goals that a benchmark is held against."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """A measured figure, and the bound beyond which it is a regression.

    No bound asks for more than the last release does. One on a time leaves a tenth for noise.
    """

    name: str
    measured: float
    relation: str
    bound: float

    @property
    def met(self) -> bool:
        """Whether the figure keeps its bound."""
        compare = {"<": operator.lt, "≤": operator.le, "≥": operator.ge}[self.relation]
        return bool(compare(self.measured, self.bound))


def print_goals(goals: Sequence[Goal]) -> None:
    """Print each figure beside its bound."""
    head("Figure", "Measured", "Goal", "Met")
    for goal in goals:
        row(goal.name, goal.measured, f"{goal.relation} {goal.bound:g}", ["NO", "yes"][goal.met])


def verdict(goals: Sequence[Goal]) -> int:
    """Print the goals after an empty line, and return the status with which a script exits."""
    print()
    print_goals(goals)
    return int(not all(goal.met for goal in goals))


def text(cell: object) -> str:
    """Return a number to three digits, and anything else as it is."""
    if isinstance(cell, float):
        return f"{cell:.3g}" if cell < 100 else f"{cell:.0f}"
    return str(cell)


def head(*names: str) -> None:
    """Begin a table."""
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    """Print a row."""
    print("|", " | ".join(map(text, cells)), "|", flush=True)
