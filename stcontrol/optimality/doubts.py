"""What can make a solution spurious or inaccurate, and the warnings that say so."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..backend.assembly import MatrixAssembler
from ..linear.part import solved
from ..mesh.broken import Broken
from ..mesh.functions import field
from ..mesh.parallel.graph import vertex_graph
from ..problem.conditions import Dirichlet
from ..ranks import warn
from . import terms
from .controls.cells import Cells
from .costs.tracking import Tracking
from .equations import first_jump
from .laws import Laws
from .lumping import is_lumped
from .stripes import Stripes
from .system import System

# A signal of so many roundings of its offset has four digits, as the default rtol leaves J.
_FEWEST_ROUNDINGS = 1e4
_AT_REST = 1e3  # Terms that balance leave so many, where no datum asks for a signal.
# With latent heat J is within about 1 % up to this roughness, and may be off by 10 % at twice it.
_ROUGH = 1
# Where `_too_slow` finds this share of J, half as many steps again lower J by about 5 %.
_SLOW = 0.1
_SMEARED = 0.1  # Of J. A coarse mesh may cost a few per cent with no flow too.


@dataclass(frozen=True)
class Doubt:
    """The text of a warning. One that `is_about_j` is settled if a finer mesh has the same J."""

    text: str
    is_about_j: bool = False

    def measured(self, change: float) -> "Doubt":
        """Add what a finer mesh has shown."""
        return replace(self, text=f"{self.text} With twice the steps J changes by {change:+.0%}.")


def doubt_of_the_mesh(system: System, *, trust_steps: bool = False) -> Doubt | None:
    """Return the gravest sign that the mesh cannot follow the reaction or the control.

    `trust_steps` says that an estimate of the error has shown long cells to do no harm.
    """
    step, spurious = system.domain.longest_time_step(), "The result may be spurious."
    if not trust_steps:
        if rate := growth_above(1 / step, system, shares=[1]):
            return Doubt(f"{spurious} {too_coarse(rate, step)}")
        if system.has_fronts and (cause := _too_narrow(system)):
            return Doubt(f"{spurious} {cause}")
    if cause := too_sharp(system):
        return Doubt(f"J may be inaccurate. {cause}", is_about_j=not system.is_causal)
    if system.is_causal:
        cause = _too_smeared(system)
        if system.has_fronts:
            cause = cause or _too_slow(system) or _misses_the_target(system)
        return Doubt(f"J may be inaccurate. {cause}") if cause else None
    if cause := striped(system, stripes := Stripes.of(system)):
        is_about_j = not (stripes.matter or stripes.is_given)
        return Doubt(f"{spurious} {cause}", is_about_j)
    if system.has_fronts and (cause := _leaves_its_start(system) or _misses_the_target(system)):
        return Doubt(f"J may be inaccurate. {cause}", is_about_j=True)
    return None


def warn_of(system: System, doubt: Doubt | None) -> None:
    """Warn of this doubt, of convection, of round-off, and of data that the cells miss."""
    convection = too_fast(system)
    texts: tuple[str | None, ...]
    texts = convection and f"The result may oscillate. {convection}", doubt.text if doubt else None
    texts += (lost_digits(system),)
    for text in filter(None, (*texts, *system.coefficients.missed_data())):
        warn(system.comm, text)


def lost_digits(system: System) -> str | None:
    """Look for a component whose signal is within a few roundings of its offset."""
    k, domain = system.coefficients, system.domain
    columns = system.iterate.u.reshape(-1, len(k.components)).T
    for c, u in zip(k.components, columns, strict=True):
        offset = domain.largest(np.array(c.nodal_offset))
        signal = max(domain.largest(u), c.spread)
        least = 0 if c.spread else _AT_REST
        if least * np.spacing(offset) < signal < _FEWEST_ROUNDINGS * np.spacing(offset):
            return (
                f"Double precision cannot hold the signal: u{c.index} moves by {signal:.1e} at a "
                f"size of {offset:.3g}, where it is rounded to {np.spacing(offset):.1e}. State the "
                "problem for the difference from that value."
            )
    return None


def is_convective(system: System) -> bool:
    """Return whether a cell's Péclet number exceeds 1."""
    return _peclet(system) > 1 + 1e-9


def too_fast(system: System) -> str | None:
    """Look for convection that the scheme does not stabilise."""
    if system.scheme == "upwind" or system.is_causal or not is_convective(system):
        return None
    return (
        "The mesh is too coarse for the convection: a cell has the Peclet number "
        f"{_peclet(system):.3g}. Above 1, a steep layer spreads wiggles. Use scheme='upwind', or "
        "divide the steps in space by that number."
    )


def too_sharp(system: System) -> str | None:
    """Look for a law whose features fall between the nodes of the cells' rule."""
    k = system.coefficients
    if k.ranges is None or is_lumped(k.domain):
        return None
    if (bend := k.ranges.roughness(system.iterate.u, k.sizes)) <= _ROUGH:
        return None
    return (
        "The mesh is too coarse for the capacity or the diffusion, which rise and fall again over "
        f"the values that u takes in one cell. Divide the steps by {2 * bend:.1f}, or widen the "
        "peak."
    )


def striped(system: System, stripes: Stripes) -> str | None:
    """Say what these stripes are in, if they put the result in doubt."""
    advice = "Compare with a finer mesh" + ", or with scheme='upwind'" * (system.scheme != "upwind")
    if stripes.are_in_the_schedule:
        return (
            "The control alternates from one time step to the next, which the state does not "
            f"feel. {advice}. A larger rho, or Actuators with longer steps, resist that too."
        )
    if stripes.are_in_the_state and system.has_fronts:
        return (
            "The solution alternates from one time step to the next, as where the state lingers "
            f"at an unstable value or the control is a short pulse. {advice}."
        )
    return None


def _peclet(system: System) -> float:
    return max(k.peclet() for k in system.coefficients.transports(system.iterate.u))


def _too_narrow(system: System) -> str | None:
    """Look for a cell in a front that is wider than 2√(κ/cγ), which is two widths of it."""
    domain, k = system.domain, system.coefficients
    rates = domain.cell_means(k.growth(system.iterate.u))
    steps = domain.cell_extents(range(domain.dimension)).max(axis=1)
    widths: Any = (own.diffusivity for own in k.transports(system.iterate.u) if own.slowest)
    excess = domain.largest(
        steps * np.sqrt(np.maximum(rates, 0) / reduce(np.minimum, widths, np.inf))
    )
    if excess <= 2:
        return None
    return (
        f"The mesh is too coarse in space for the reaction: a cell spans {excess:.3g} widths of a "
        "front, which may stick or get a wrong speed. Divide the steps in space by that number."
    )


def _too_smeared(system: System) -> str | None:
    """Estimate by the adjoint what the upwinding of the scheme "causal" does to J."""
    k = system.coefficients
    if not any(c.added_diffusion is not None for c in k.components) or system.is_negligible:
        return None
    forms = (
        terms.transport(c, Laws(diffusion=c.added_diffusion), c.offset + u, p)
        for c, u, p in k.each(*system.at)
    )
    form = sum(forms, Form([]))
    if (share := abs(fd.assemble(form)) / system.magnitude) <= _SMEARED:
        return None
    return (
        f"The mesh is too coarse for the flow, whose upwinding changes J by about {share:.0%}. Use "
        "shorter steps in space. scheme='upwind' is sharper, but may leave the range of the data."
    )


def _too_slow(system: System) -> str | None:
    """Estimate what a control on the cells would gain if it could change within a step.

    Along a slope in time J has the curvature ρ + χ Δt²/10, and the derivative that p̄'s slope gives.
    """
    domain, penalty, gain = system.domain, system.control.penalty, 0.0
    if system.is_negligible or not (isinstance(domain, Broken) and is_lumped(domain)):
        return None
    for k in system.control.operator.parts:
        if isinstance(k.operator, Cells) and k.feedback is None:
            p = system.iterate.p[k.component :: system.problem.components]
            rises = np.diff(k.operator.at_the_rule(p))[:, 0]
            rho, units = (
                np.broadcast_to(own, len(penalty.measures))[k.pieces]
                for own in (penalty.rho, system.control.units)
            )
            curvature = rho + system.weight * (domain.cell_steps / units) ** 2 / 10
            is_free = system.iterate.control.slope[k.pieces] > 0
            gain += np.sum(is_free * k.operator.measures * rises**2 / curvature) / 24
    if system.comm.allreduce(gain) <= _SLOW * system.magnitude:
        return None
    return (
        "The best control changes much within a time step, mostly the first. Use shorter steps "
        "there, or a larger rho."
    )


def _leaves_its_start(system: System) -> str | None:
    """Look for a weak initial value that is missed by so much that it shows in J."""
    k, objective = system.coefficients, system.magnitude
    if system.is_negligible:
        return None
    each = k.each(first_jump(k, system.at.state, system.z), system.at.adjoint)
    jumps = (c.on_face("start", abs(c.transport.capacity * w * p), c.ds_data) for c, w, p in each)
    if fd.assemble(sum(jumps)) > objective / 2:
        return (
            "The state leaves its initial value within less than a time step. "
            "Use shorter steps at the start, or a larger rho."
        )
    return None


def _misses_the_target(system: System) -> str | None:
    """Look for a target that P1 misses by so much that it shows in J."""
    k, objective = system.coefficients, system.magnitude
    if system.is_negligible:
        return None
    interpolated = field(k.space, np.nan_to_num(system.target))
    costs = (cost for cost in k.objective.costs if isinstance(cost, Tracking))
    if (share := sum(fd.assemble(cost.value(interpolated)) for cost in costs) / objective) > 0.03:
        return f"The mesh misses the target by {share:.0%} of J. Compare with a finer mesh."
    return None


def too_coarse(rate: float, step: float) -> str:
    """Say that steps of this length cannot follow growth at this rate."""
    return (
        "The mesh is too coarse in time for the reaction to give a well-posed discrete state: "
        f"perturbations grow at the rate {rate:.3g}, and cells span up to {step:.3g} in time. "
        f"Use time steps well below {min(step, 1 / rate):.3g}."
    )


def growth_above(limit: float, system: System, shares: list[float]) -> float | None:
    """Return the rate at which perturbations of the state grow, if it reaches `limit`.

    That is the largest −R′/c at the given shares of the iterate, less the decay by diffusion.
    """
    if system.problem.reaction is None:
        return None
    u, growth = system.iterate.u, system.coefficients.growth
    rate = max(system.domain.largest(np.maximum(growth(share * u), 0)) for share in shares)
    if rate >= limit and system.problem.components == 1:
        rate -= _slowest_decay(system)
    return rate if rate >= limit else None


def _slowest_decay(system: System) -> float:
    """Estimate the least rate at which diffusion lets u decay, by one inverse iteration."""
    domain, (k,) = system.domain, system.coefficients.components
    u, v = fd.TrialFunction(domain.p1), fd.TestFunction(domain.p1)
    (now,) = system.coefficients.transports(system.iterate.u)

    def conduction(u: Expr, v: Expr) -> Form:
        return terms.transport(
            k, Laws(diffusion=now.diffusion), u, v, k.rule("diffusion")
        ) + terms.exchange(k, u, v)

    # A penalty holds w on the Dirichlet walls, and a shift keeps the matrix regular without them.
    penalty = fd.Function(domain.p1)
    stiff = 1e8 * now.typical / domain.lengths[:-1].min() ** 2
    for wall in k.walls:
        if isinstance(wall.condition, Dirichlet):
            penalty.dat.data[wall.vertices] = stiff
    shift = fd.Constant(now.mean_capacity / domain.lengths[-1])
    lumped = fd.dx(domain=domain.mesh, degree=1, scheme="KMV")
    form = conduction(u, v) + (shift + penalty) * u * v * lumped
    assembler = MatrixAssembler(form, vertex_graph(domain), "aij")
    values = solved(assembler.assemble(), domain.cell_load(1.0), {"pc_type": "gamg"})
    assembler.destroy()
    if values is None:
        return 0.0
    w = field(domain.p1, values)
    return float(fd.assemble(conduction(w, w)) / fd.assemble(now.capacity * w**2 * k.dx))
