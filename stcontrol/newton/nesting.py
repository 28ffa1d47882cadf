"""Find a start for Newton's method by solving on coarser meshes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.phases import phase
from ..errors import InputError
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.levels import Level
from ..mesh.transfer import Transfer, interpolation
from ..optimality.system import Array
from ..progress import Progress
from .globalisation import Outcome, converge
from .iteration import Newton

# A level this large costs more than the one or two steps that it saves after an easy level.
_COSTLY_VERTICES = 20_000
_EASY_STEPS = 3


@dataclass(frozen=True)
class Start:
    """Values of (u, p) on some mesh, which is either a level or that of a user's guess."""

    domain: Domain
    values: Array
    is_level: bool

    @phase("transfers")
    def on(self, target: Domain) -> Array:
        """Interpolate. The way from a guess is not kept, because that would keep its mesh."""
        if self.is_level:
            return _from_level(target, self.domain)(self.values)
        return interpolation(self.domain, target)(self.values)


@once_per_mesh
def _from_level(target: Domain, source: Domain) -> Transfer:
    return interpolation(source, target)


def begin(newton: Newton, start: Start | None) -> None:
    """Move Newton to `start`, or to the cold start if that is exact or `start` overflows."""
    system = newton.system
    if start is not None and not system.is_solved_cold:
        newton.restart(start.on(system.domain))
        if np.isfinite(newton.error.excess):
            return
    newton.restart(system.cold_start)


def climb(
    levels: Sequence[Level],
    start: Start | None,
    newton_on: Callable[[Domain], Newton],
    log: Progress,
    keep: Callable[[Newton], None],
) -> Start | None:
    """Solve on the levels in turn, `keep` each solution, and return the last, if there is one."""
    was_easy, say = False, log.say
    for number, level in enumerate(levels, start=1):
        log.mesh(number, len(levels) + 1, level.vertices)
        if was_easy and number == len(levels) and level.vertices > _COSTLY_VERTICES:
            say("  skipped: the last mesh gives a good start already")
            continue
        with phase("meshes"):
            domain = level.domain()
        was_easy = False
        try:
            newton = newton_on(domain)
        except InputError as error:  # A singular datum can hit a quadrature point here alone.
            say(f"  skipped: {error}")
            continue
        begin(newton, start)
        if converge(newton) is Outcome.CONVERGED:
            was_easy = start is not None and len(newton.history) <= _EASY_STEPS
            start = Start(domain, newton.system.values, is_level=True)
            keep(newton)
        else:  # That says little about the next mesh.
            say("  no solution on this mesh, so the next starts afresh")
            start = None
    return start
