"""Reach a solution from any start.

No single descent method can promise that: a reaction makes J nonconvex, and the paper's scheme is
not the stationarity of any function. So Newton with a line search comes first, which is all that
a good start needs, and then a fixed list of restarts that fail on different problems.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any

from .barrier import Path, follow
from .iteration import Newton, OutOfSteps, RoundOff


class Outcome(Enum):
    """How Newton's method ended."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    ROUND_OFF = auto()
    STALLED = auto()


def _bold_steps(newton: Newton[Any], *, shortest: float, causal: bool) -> None:
    """Take long steps, which can cross a fold of the equations where a line search stops."""
    newton.restart(newton.system.cold_start, far=True)
    newton.iterate(patience=25, shortest=shortest, causal=causal)


_RESTARTS: tuple[Callable[[Newton[Any]], None], ...] = (
    partial(follow, Path()),
    partial(follow, Path(start=1e-2, closeness=0.5, reach=0.7, causal=True)),
    partial(_bold_steps, shortest=0.3, causal=True),
    partial(follow, Path(causal=True)),
    partial(follow, Path(closeness=0.02, patience=40)),
    partial(follow, Path(start=1e-3)),
    partial(_bold_steps, shortest=0.1, causal=False),
    partial(follow, Path(closeness=1, reach=0.99)),
    partial(_bold_steps, shortest=1, causal=True),
)


def converge(newton: Newton[Any], *, keep: bool = False) -> Outcome:
    """Run Newton's method from its present iterate, and free its matrices or `keep` them."""
    try:
        newton.iterate(patience=5)
        for restart in _RESTARTS:
            if not newton.error.converged:
                restart(newton)
    except OutOfSteps:
        return Outcome.OUT_OF_STEPS
    except RoundOff:
        return Outcome.ROUND_OFF
    finally:
        if not keep:
            newton.free()
    return Outcome.CONVERGED if newton.error.converged else Outcome.STALLED
