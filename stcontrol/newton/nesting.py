"""Nested iteration: find a start for Newton's method by solving on coarser meshes."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from ..errors import InputError
from ..optimality.unknowns import Array
from ..progress import Progress
from .globalisation import Outcome, converge
from .iteration import Newton, S
from .settings import SETTINGS

Start: TypeAlias = Callable[[S], Array]
"""Gives values of the unknowns for a system."""


def climb(
    levels: Sequence[tuple[int, Callable[[], Newton[S]]]],
    start: Start[S] | None,
    log: Progress,
    keep: Callable[[Newton[S]], Start[S]],
) -> Start[S] | None:
    """Solve on the levels in turn, and return the start that `keep` makes of the last solution.

    A level is its number of vertices, and a function that builds it.
    """
    was_easy = False
    for number, (vertices, build) in enumerate(levels, start=1):
        log.mesh(number, len(levels) + 1, vertices)
        if was_easy and number == len(levels) and vertices > SETTINGS.costly_vertices:
            log.say("  skipped: the last mesh gives a good start already")
            continue
        was_easy = False
        try:
            newton = build()
        except InputError as error:  # A singular datum or a small region can fail here alone.
            log.say(f"  skipped: {error}")
            continue
        newton.begin(start)
        if converge(newton) is Outcome.CONVERGED:
            was_easy = start is not None and len(newton.history) <= SETTINGS.easy_steps
            start = keep(newton)
        else:  # That says little about the next mesh.
            log.say("  no solution on this mesh, so the next starts afresh")
            start = None
    return start
