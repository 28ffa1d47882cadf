"""Say why a solve failed and what to try."""

import warnings

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .globalisation import Outcome
from .newton import Newton
from .problem import Dirichlet
from .system import System


def explain(outcome: Outcome, newton: Newton) -> str:
    """Return the message of a ConvergenceError."""
    system, error, rtol = newton.system, newton.error, newton.test.rtol
    summary = (
        f"Newton's method did not converge in {len(newton.history)} steps: "
        f"the relative residual is {error.relative:.1e} for rtol={rtol:g}"
    )
    if error.relative <= rtol:
        summary += ", but one of the two equations is not solved relative to its own terms"
    if outcome is Outcome.ROUND_OFF:
        return f"{summary}. It has stalled at the level of round-off. Use a larger rtol."
    advice = []
    # The iterate of a failed solve is no guide to the state, so look between it and zero too.
    if coarse := _too_coarse(system, shares=np.linspace(0, 1, 11).tolist()):
        advice.append(coarse)
    if newton.linear_failure:
        advice.append(
            f"The linear solver failed with {newton.linear_failure}. Try other solver_parameters, "
            "or shorter steps in space, which help the multigrid when diffusion is slow."
        )
    if outcome is Outcome.OUT_OF_STEPS:
        advice.append("Raise max_iterations, or go on with initial_guess=error.solution.")
    if system.scheme == "paper":
        advice.append("Try scheme='consistent', which is better posed when diffusion is slow.")
    advice.append("Try a finer mesh, or solve with a larger rho and pass that as initial_guess.")
    if system.problem.reaction is not None:
        advice.append("Check that the reaction cannot make the state blow up.")
    return "\n".join([f"{summary}.", *(f"- {line}" for line in advice)])


def warn_if_too_coarse(system: System) -> None:
    """Warn about a solution of the discrete system that may be none of the user's problem."""
    if (coarse := _too_coarse(system, shares=[1])) and system.domain.comm.rank == 0:
        warnings.warn(f"The result may be spurious. {coarse}", RuntimeWarning, stacklevel=3)


def _too_coarse(system: System, shares: list[float]) -> str | None:
    """Say so if perturbations of the state outgrow the time steps.

    They grow at the rate −R′(u) less the slowest decay by diffusion. Once a step is longer than
    the inverse of that rate, the linearised discrete state equation can be singular. The rate is
    sought at the given shares of the iterate.
    """
    if system.problem.reaction is None:
        return None
    domain, share = system.domain, fd.Constant(1.0)
    slope, nodal = system.forms.reaction(share * system.iterate[0])[1], fd.Function(domain.p1)
    rate = 0.0
    for value in shares:
        share.assign(value)
        rate = np.fmax.reduce(-nodal.interpolate(slope).dat.data_ro, initial=rate)
    rate, step = domain.comm.allreduce(rate, op=MPI.MAX), domain.longest_time_step()
    if rate * step >= 1:
        rate -= _slowest_decay(system)
    if rate * step < 1:
        return None
    return (
        "The mesh is too coarse in time for the reaction to give a well-posed discrete state: "
        f"perturbations grow at the rate {rate:.3g}, and cells span up to {step:.3g} in time. "
        f"Use time steps well below {1 / rate:.3g}."
    )


def _slowest_decay(system: System) -> float:
    """Estimate the least eigenvalue of −Δx with the wall conditions, by one inverse iteration."""
    domain, forms = system.domain, system.forms
    w, v = fd.Function(domain.p1), fd.TestFunction(domain.p1)
    # A penalty holds w on the Dirichlet walls, and a shift keeps the matrix regular without them.
    penalty = fd.Function(domain.p1)
    for wall in forms.walls:
        if isinstance(wall.condition, Dirichlet):
            penalty.dat.data[wall.vertices] = 1e8 / domain.lengths[:-1].min() ** 2
    shift = fd.Constant(1 / domain.lengths[-1])
    lumped = fd.dx(domain=domain.mesh, degree=1, scheme="KMV")
    equation = forms.diffusion(w, v) + ((shift + penalty) * w - 1) * v * lumped
    options = {"snes_type": "ksponly", "ksp_type": "gmres", "pc_type": "gamg"}
    try:
        fd.solve(equation == 0, w, solver_parameters=options)
    except fd.ConvergenceError:
        return 0.0
    return float(fd.assemble(forms.diffusion(w, w)) / fd.assemble(w**2 * forms.dx))
