"""Say why Newton's method failed and what to try."""

from collections.abc import Sequence
from typing import Any

from .globalisation import Outcome
from .iteration import Newton


def explain(outcome: Outcome, newton: Newton[Any], fault: str | None, hints: Sequence[str]) -> str:
    """Return the message of a ConvergenceError, given what is known of the system.

    A `fault` in it accounts for a stall or a failed linear solve.
    """
    error, rtol = newton.error, newton.test.rtol
    summary = (
        f"Newton's method did not converge in {len(newton.history)} steps: "
        f"the relative residual is {error.relative:.1e} for rtol={rtol:g}"
    )
    if error.converged:
        is_budget = newton.keeps_bounds
        summary += f", but {'the budget is' if is_budget else 'the state_bounds are'} not settled"
    elif error.relative <= rtol:
        summary += ", but one of the two equations is not solved relative to its own terms"
    if outcome is Outcome.ROUND_OFF and not fault:
        return f"{summary}. It has stalled at the level of round-off. Use a larger rtol."
    advice = [fault, *hints] if fault else [*hints]
    if newton.linear_failure and not fault:
        advice.append(
            f"The linear solver failed with {newton.linear_failure}. Try other solver_parameters, "
            "or shorter steps in space, which help the multigrid when diffusion is slow."
        )
    if outcome is Outcome.OUT_OF_STEPS:
        advice.append("Raise max_iterations, or go on with initial_guess=error.solution.")
    advice.append("Try a finer mesh, or solve with a larger rho and pass that as initial_guess.")
    return "\n".join([f"{summary}.", *(f"- {line}" for line in advice)])
