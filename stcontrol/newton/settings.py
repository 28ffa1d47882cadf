"""Every tuning number of Newton's method, with its reason. None has a unit.

`benchmarks/rules.py` switches the rules off one at a time, and counts what each is worth.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A `patience` counts steps that do not halve the error. A `shortest` length ends the steps."""

    # Plain steps
    far: float = 0.05  # While a step changes u by this share, the curvature is kept positive.
    loosest_forcing: float = 1e-3  # A looser linear solve misplaces the active sets.
    oversolving: float = 0.1  # A linear solve aims at this share of the stopping tolerance.
    tightest_forcing: float = 1e-7  # GMRES gives no more in floating point.
    patience: int = 5  # The sets of a mild problem settle within so many steps.
    warm_shortest: float = 0.02  # After a good start, kinks this dense call for the barrier.
    front_patience: int = 2  # A front that is not in place by then has to travel.
    sharp: float = 2  # Plain steps from afar overshoot a law that changes by e to this power.

    # Reuse of the matrix, which keeps about the rate of its first step
    reuse_rate: float = 0.1  # At a slower rate, a new matrix saves more than it costs.
    reuse_change: float = 0.2  # A larger change of u leaves the reaction's derivatives stale.
    reuse_weight: float = 2  # The two equations' tolerances may drift apart by this factor.

    # The length of a plain step
    full_step: float = 0.1  # A dual slope of this share of the curvature is as good as zero.
    bracket: float = 8  # Kinks cut steps by orders of magnitude, so the search shrinks fast.
    precision: float = 1.02  # The length need only lie just past the right kink.
    backtracking: float = 0.7  # Halving would waste much of a step that is limited by the reaction.
    shortest: float = 1e-12  # Shorter steps are round-off.

    # Stopping
    slack: float = 10  # Each equation must also hold to this many times rtol on its own.
    tightest: float = 1e-7  # Below this, that test trips over round-off before the paper's does.
    adjoint_data: float = 10  # Its error changes J by its square, so its data may count more.
    still: float = 1e-7  # A step this small that gains nothing shows that the signal is round-off.
    round_off: float = 1e-12  # A step this small changes no digit that counts.
    large_offset: float = 10  # An offset of fewer times u costs no digit.
    offset_noise: float = 1e-10  # A reaction may cube the offset before it cancels.
    noisy_step: float = 1e-4  # That noise is accepted only if it leaves J its four digits.

    # Coarse to fine
    coarse_rtol: float = 1e-4  # A coarser mesh only gives a start.
    coarse_steps: int = 200  # So it gets no long search.
    easy_steps: int = 3  # After a level this easy, the next saves only a step or two,
    costly_vertices: int = 20_000  # which a level this large is not worth.
    front_width: float = 0.7  # Longer steps in space, in widths, give a front a wrong speed.
    front_time: float = 0.25  # So do longer ones in time, in times of the reaction.

    # The few unknowns
    program_patience: int = 4  # So many small steps that are not halved are round-off.
    program_steps: int = 100  # More are left to the descent, which finds fronts in fewer.
    program_backtracking: float = 0.3  # A trial may cost a sweep, so the search shrinks fast.
    program_shortest: float = 1e-4  # It then ends after eight.
    corrected: float = 0.1  # Of the step. The error of such a correction hardly shows in J.
    least_proximity: float = 1e-4  # Of H's diagonal. After a short step it damps weak directions.

    # One quadratic program
    program_rounds: int = 300  # Rows, signs and groups mostly settle within twenty.
    program_tolerance: float = 1e-11  # DAQP's, for unknowns and rows that change J by its size.
    flattest: float = 1e-10  # Of H's diagonal. DAQP takes a smaller pivot for zero.
    new_rows: int = 40  # More in a round make the program larger, and save no round.
    first_violation: float = 1e-2  # Of the range. It sets the price if nothing is broken yet.
    first_price: float = 100  # Of J for that violation. Most multipliers are less.
    price_rise: float = 100  # A few such rises span all that a control can do.
    least_violation: float = 0.99  # One that keeps this share is about the least.
    still_norm: float = 1e-5  # A group's last step, of its norm. Its error is the square.

    # Marching
    spans: tuple[int, ...] = (4, 2, 1)  # Steps in a window. Its free end spoils the second half.
    window_steps: int = 25  # A window that takes more is tried with a shorter span.
    window_halvings: int = 12  # Likewise one whose steps are damped more.
    window_change: float = 1e-2  # What remains after such a last change is about its square.
    window_change_again: float = 1e-4  # A repeated march must see the small defect that it mends.
    window_noise: float = 1e-13  # Of the offset. Less is lost when the reaction adds the two.
    marches: int = 4  # Each brings a sensitive state about a factor of three closer.

    # The sweep through the slabs
    slab_steps: int = 100  # A latent heat may take a step for each vertex that its front passes.
    slab_change: float = 1e-13  # Of u. What is left then is round-off, so the heat balance closes.
    slab_noise: float = 1e-7  # Of u. A change this small that no longer falls is round-off too.
    chord_rate: float = 0.03  # An old matrix serves while each step is this share of the last.
    slab_growth: float = 10  # A step across a kink may raise the residual by this factor.

    # The start of the descent
    poor_start: float = 2  # One with so many times the cold start's residual is not worth it.
    mild_rate: float = 10  # Without fronts, a control acts within a tenth of the response time.
    margin: float = 0.06  # Parts begin this share of a force that moves u by its size from a bound.
    first_adjoint: float = 0.01  # The adjoint that is expected, for a misfit of this share of u.
    first_barrier: float = 5  # ν over margin times that adjoint, which centres all parts.
    first_epsilon: float = 0.1  # The free force costs about ten times what it gains in J.
    first_sigma: float = 100  # This holds a good start in place until the control has settled.
    widest_gap: float = 0.1  # The largest share of J that the barrier may add.

    # A step of the descent
    descent_rtol: float = 1e-3  # As for plain steps.
    sharper: float = 0.01  # A search may have failed on the error of the linear solve.
    memory: int = 5  # The search is nonmonotone: it looks back at so many merits.
    armijo: float = 1e-4  # The usual share of the predicted decrease.
    length_growth: float = 4  # A trial may cost linear solves, so far longer ones are left out.
    descent_shortest: float = 1e-8  # Shorter steps drown in the error of the linear solver.
    noise: float = 1e-9  # So does a change of J below this share of its scale.
    corrections: int = 3  # On the hardest fronts they leave a third of the steps. More gain none.
    correction_rtol: float = 1e-2  # A correction is itself a small part of the step.
    damping_fall: float = 0.3  # θ and σ fade within a few full steps.
    damping_rise: float = 5  # θ returns within two short ones,
    least_damping: float = 0.05  # from at least this,
    short: float = 0.25  # where a step of this length is short.
    sigma_rise: float = 10  # σ steadies a linear solver that fails with all of θ.
    damped: float = 0.5  # A shorter step ends no stage, and may have jammed at the bounds.
    jammed: float = 0.3  # It has if the gap is below this share of the predicted decrease.
    failures: int = 5  # So many searches in a row try all of the damping.

    # The end of a stage
    reduction: float = 0.2  # Of ε or ν. A faster fall leaves the central path.
    fast_reduction: float = 0.04  # Of ν, once the state has settled,
    settled: float = 0.01  # which is when a full step changes it by less than this.
    centred: float = 50  # After a full step, so many gaps of decrease may be left.
    slow: float = 0.25  # ε falls unless the free force has fallen to this share.
    minor: float = 0.1  # Neither ε nor ν falls if it distorts J by under this share of the other.
    least_gap: float = 0.3  # ν stays at this share of ε's distortion, or steps would jam.
    least_epsilon: float = 1e-10  # Of the first. Then the defect has a local minimum above zero.
    least_barrier: float = 1e-12  # Of ρ y². Then the smoothed projection is the true one.

    # True states
    suspect: float = 0.05  # A free force that is worth this share of J, and rising, is marched.
    worse: float = 1.02  # A merit so far above a true state's J is more than marching's error.
    returns: int = 4  # Each narrows the barrier fivefold.
    return_margin: float = 0.01  # A true state is kept by staying close to its control.

    # The handover to plain steps
    handover: float = 1e-2  # From this residual on, the sets are mostly right.
    handover_again: float = 30  # After a failure the residual must fall by this factor.
    last_patience: int = 20  # Where the adjoint is huge, the last sets settle a cell at a time.

    # The state's bounds
    violation: float = 5  # So many times rtol, of the state's range, may be left.
    tightest_constraint: float = 1e-9  # A smaller slack is lost in the linear solver's error.
    unbounded_share: float = 0.3  # Of the steps. J may have no minimum without the bounds.
    least_first_gap: float = 1e-3  # Of J. A narrower barrier jams at a good start's errors.
    least_slack: float = 0.1  # Of the violation that may be left.
    barrier_width: float = 3  # Times the root of the gap: as far as a slack is in doubt.
    multiplier_rise: float = 2  # A broken bound adds so many times its λ in a step, if u stays.
    kept: float = 0.05  # Each slack and each multiplier keeps this share in a step.
    enough_gap: float = 0.5  # Of its tolerance. Then ν stays, and the equations catch up.
    last_gap: float = 0.3  # Of that tolerance. A smaller ν only makes the contact set flicker.
    late_gap: float = 1e-2  # Of J. From here on few bounds break anew, each with a tiny λ,
    lift: float = 0.1  # which gets this share of a usual one and need not grow for ten steps.
    path_patience: int = 3  # So many short steps in a row call for the control's barrier.
    path_waiting: int = 12  # The error may rise for some steps, while the contact set is found.
    path_steps: int = 120  # A descent that takes more is circling.
    restart_gap: float = 1e-2  # Of J. The descent needs room at the state's bounds too.
    hopeless: float = 1e4  # A control that raises J so many times is none that anyone wants.
    corner_steps: int = 4  # Frank and Wolfe's method ends in one or two, or else is slow.
    corner_gap: float = 0.01  # Of φ. Then the violation is within half a per cent of the least.
    hopeful: float = 3  # With so many times φ left to gain, the bounds may well be kept.
    penalty_rise: float = 10  # Newton's method follows a larger rise only with many steps.
    fast_fall: float = 0.01  # If the squared violation falls to this share, γ is large enough.
    stuck: float = 0.8  # If it keeps this share as γ rises, it is about the least.
    stiffest: float = 1e13  # A larger penalty leaves J no digits.

    # The budget
    budget_rise: float = 10  # η changes by at most this factor in a step.
    budget_solves: int = 60  # Bisection alone gets to round-off in so many.
    budget_rtol: float = 1e-4  # For a small ρ the slope is a small difference of large terms.


SETTINGS = Settings()
