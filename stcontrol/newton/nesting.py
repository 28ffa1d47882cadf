"""Find a start for Newton's method by solving on coarser meshes."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..optimality.unknowns import Array
from ..progress import Progress
from .globalisation import Outcome, converge
from .iteration import Newton, S

# A level this large costs more than the one or two steps that it saves after an easy level.
_COSTLY_VERTICES = 20_000
_EASY_STEPS = 3

Start: TypeAlias = Callable[[S], Array]
"""Gives values of the unknowns for a system."""


def begin(newton: Newton[S], start: Start[S] | None) -> None:
    """Move Newton to `start`, or to the cold start if that is exact or `start` overflows."""
    system = newton.system
    newton.is_cold = False
    if start is not None and not system.is_solved_cold:
        newton.restart(start(system))
        if np.isfinite(newton.error.excess):
            return
    newton.is_cold = True
    newton.restart(system.cold_start)


def climb(
    levels: Sequence[tuple[int, Callable[[], Newton[S]]]],
    start: Start[S] | None,
    log: Progress,
    keep: Callable[[Newton[S]], Start[S]],
) -> Start[S] | None:
    """Solve on the levels in turn, and return the start that `keep` makes of the last solution.

    A level is its number of vertices, and a function that builds it.
    """
    was_easy, say = False, log.say
    for number, (vertices, build) in enumerate(levels, start=1):
        log.mesh(number, len(levels) + 1, vertices)
        if was_easy and number == len(levels) and vertices > _COSTLY_VERTICES:
            say("  skipped: the last mesh gives a good start already")
            continue
        was_easy = False
        try:
            newton = build()
        except InputError as error:  # A singular datum can hit a quadrature point here alone.
            say(f"  skipped: {error}")
            continue
        begin(newton, start)
        if converge(newton) is Outcome.CONVERGED:
            was_easy = start is not None and len(newton.history) <= _EASY_STEPS
            start = keep(newton)
        else:  # That says little about the next mesh.
            say("  no solution on this mesh, so the next starts afresh")
            start = None
    return start
