"""Reach a solution from any start, or say why not."""

from collections.abc import Callable
from functools import partial

from .barrier import follow_barrier_path
from .newton import Newton, OutOfSteps, RoundOff


def _bold_steps(newton: Newton, *, shortest: float, causal: bool) -> None:
    newton.restart(newton.system.cold_start, far=True)
    newton.iterate(patience=30, shortest=shortest, causal=causal)


_RESCUES: tuple[Callable[[Newton], None], ...] = (
    follow_barrier_path,
    partial(_bold_steps, shortest=0.3, causal=True),
    partial(follow_barrier_path, causal=True),
    partial(follow_barrier_path, start=1e-3),
    partial(_bold_steps, shortest=0.1, causal=False),
)


def converge(newton: Newton) -> str | None:
    """Run Newton from its iterate. Return None on convergence, or else why it stopped."""
    try:
        newton.iterate(patience=5)
        for rescue in _RESCUES:
            if not newton.error.converged:
                rescue(newton)
    except OutOfSteps:
        return "steps"
    except RoundOff:
        return "round-off"
    return None if newton.error.converged else "stalled"
