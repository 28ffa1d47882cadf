"""Hold a solution against a finer mesh, where that is cheap, and warn of what stays in doubt."""

from contextlib import suppress
from dataclasses import replace

from .errors import InputError
from .mesh.domain import Domain
from .mesh.levels import finer_domains, vertex_weight, with_shorter_steps
from .optimality.doubts import Doubt, doubt_of_the_mesh, warn_of
from .optimality.stripes import Stripes
from .optimality.system import System
from .problem.problem import controls, unconstrained, with_own
from .solver import Solver

# A finer mesh may have about so many nodes. Those take seconds, and are worth it for a suspicion.
_MOST_NODES = 300_000
# So many take under a second, and a mesh that small is often too coarse with no sign of it.
_FEW_NODES = 40_000
# A finer mesh confirms a J that it changes by less than this share.
_CONFIRMED = 0.05
# A schedule is replayed on so many times the steps. It gets a warning a little before J is off by
# 5 %, since a user's own replay differs in its details.
_SHORTER, _REPLAYED = 4, 0.04
# Of a first-order error, halving the steps shows this share of what quartering them does.
_SHOWN_BY_HALVING = 2 / 3
# An estimate by the adjoint of this share of J makes a replay worth its time.
_SUSPICIOUS = 0.02


def warn_unless_confirmed(solver: Solver, system: System) -> None:
    """Give the warnings of a solution. "auto" first asks a finer mesh, if that can settle one."""
    doubt, domain = doubt_of_the_mesh(system), system.domain
    nodes = 2 ** (domain.dimension + 1) * domain.p1.dim() * system.problem.components
    nodes *= vertex_weight(domain)
    if doubt and doubt.is_about_j and solver.is_automatic and nodes <= _MOST_NODES:
        solver.log.say("Holding J against a finer mesh")
        with suppress(InputError):  # The mesh cannot be refined, or not into one that suits.
            finer = System(system.problem, _halved(system), system.scheme)
            if solver.settles(finer, system):
                change = (finer.value - system.value) / system.magnitude
                solver.log.say(f"  J changes by {change:+.1%}")
                doubt = doubt.measured(change) if abs(change) > _CONFIRMED else None
    warn_of(system, doubt or _doubt_of_the_schedule(solver, system))


def _doubt_of_the_schedule(solver: Solver, system: System) -> Doubt | None:
    """Look for a control of a wall or of actuators that does not do what the mesh says it does."""
    if system.is_causal:
        return None
    is_observed = system.weight or system.problem.costs
    if not system.control.operator.is_scheduled or not is_observed or system.is_negligible:
        return None
    if not any(map(system.domain.anywhere, (k != 0 for k in system.control.penalty.bounds))):
        return None  # As for critical_mu.
    domain, estimate = system.domain, Stripes.of(system).change
    nodes = _SHORTER * domain.p1.dim() * system.problem.components
    advice = "Use shorter steps, or a larger rho."
    if nodes <= (_MOST_NODES if estimate >= _SUSPICIOUS else _FEW_NODES):
        with suppress(InputError):
            layered = with_shorter_steps(domain, _SHORTER)
            if (change := _replayed(solver, system, layered or _halved(system))) is not None:
                if abs(change) <= _REPLAYED * (1 if layered else _SHOWN_BY_HALVING):
                    return None
                mesh = f"{_SHORTER} times the steps in time" if layered else "twice the steps"
                return Doubt(
                    f"J may be inaccurate. With {mesh}, the same control changes it by "
                    f"{change:+.0%}. {advice}"
                )
    if estimate < _CONFIRMED:
        return None
    return Doubt(f"J may be inaccurate. The state changes much within a time step. {advice}")


def _replayed(solver: Solver, system: System, domain: Domain) -> float | None:
    """Return the share by which J changes if the control acts on this mesh, and has a state."""
    operator = system.control.operator
    firsts = {k.number: k.operator for k in operator.parts}.values()
    control = [k.restated(own) for k, own in zip(firsts, controls(system.problem), strict=True)]
    problem = replace(unconstrained(system.problem), control=control, mu=0, sparsity="spacetime")
    problem = with_own(problem, mu=None, sparsity=None)
    finer = System(problem, domain, system.scheme)
    z = finer.control.operator.carried(operator, system.iterate.z)
    finer.set_penalty(finer.control.penalty.fixed_at(z))
    if not solver.settles(finer, system):
        return None
    before, after = (k.value - k.stated_control.penalty.cost(k.iterate.z) for k in (system, finer))
    return (after - before) / system.magnitude


def _halved(system: System) -> Domain:
    (finer,) = finer_domains(system.domain, 1, system.problem.components)
    return finer
