"""Fronts over long horizons: marching, the descent, the best state of a failure, and warnings."""

import pickle
import warnings
from dataclasses import replace

import firedrake as fd
import front_sweep
import numpy as np
import pytest
import robustness
from cases import solve, without_levels
from fronts import MOVING, SCHLOEGL
from jitter import jitter
from peers.front_stepper import Stepper
from problems.field_problems import PUBLISHED
from problems.random_fronts import profile, random_front
from problems.units import Units

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.newton import descent
from stcontrol.newton.marching import march
from stcontrol.optimality.system import System

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def distance(first, second):
    return fd.assemble((first - second) ** 2 * fd.dx(degree=4)) ** 0.5


def uneven(front):
    case = front.case()
    return case.problem, jitter(case.mesh, max(front.steps))


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["consistent", "paper"])
def test_a_free_front_is_marched_at_its_true_speed(scheme):
    (problem, mesh), steps = uneven(SCHLOEGL), []
    found = solve(replace(problem, bounds=(0, 0)), mesh, scheme=scheme, callback=steps.append)
    x, t = fd.SpatialCoordinate(mesh)
    exact = profile(fd.Constant(MOVING), [x], t, fd)
    assert len(steps) <= 4
    assert distance(found.state, exact) < 0.02 * distance(found.target, exact)


@pytest.mark.ranks
def test_marching_again_comes_closer_to_the_state_of_the_whole_equation():
    problem, mesh = uneven(replace(SCHLOEGL, duration=20, steps=(40, 16), bounds=(0.01, 0.01)))
    system = System(problem, Domain.of(mesh), "consistent")
    windows, whole = (
        system.windows(system.iterate.z),
        solve(problem, mesh, rtol=1e-11).state.dat.data_ro,
    )
    whole = whole - windows.offset
    first, end = march(windows)
    errors = [system.domain.largest(march(windows, k)[0] - whole) for k in (None, first, whole)]
    assert end == 20 and errors[0] < 0.02 and errors[1] < errors[0] / 2 and errors[2] < 1e-7


def test_marching_says_when_the_state_blows_up(capsys):
    case = replace(SCHLOEGL, cubic=(0, -1, 0), duration=4, steps=(20, 40)).case()
    with pytest.raises(stc.ConvergenceError) as info:
        stc.simulate(case.problem, case.mesh, 0, max_iterations=3)
    assert info.value.best is None
    assert 0.8 < float(capsys.readouterr().out.split("beyond t = ")[1].split()[0]) < 1.2


@pytest.mark.ranks
def test_a_front_is_stopped_and_its_control_replays():
    problem, mesh = uneven(SCHLOEGL)
    found = solve(problem, mesh, rtol=1e-9)
    assert len(found.history) <= 12
    assert found.objective == pytest.approx(1.13, rel=0.01)
    assert distance(stc.simulate(problem, mesh, found.control, progress=False), found.state) < 1e-4


def test_j_is_that_of_a_time_stepper():
    front = replace(SCHLOEGL, lengths=(25,), duration=16, steps=(50, 24))
    stepper, case = Stepper(front), front.case()
    free = solve(replace(case.problem, bounds=(0, 0)), case.mesh)
    assert free.objective == pytest.approx(stepper.free(), rel=0.01)
    least = stepper.least(lambda x, t: np.zeros((len(t), len(x))))
    assert solve(case.problem, case.mesh).objective == pytest.approx(least, rel=0.02)


def test_only_levels_that_resolve_the_front_give_a_start():
    case, steps = replace(SCHLOEGL, steps=(128, 128)).case(), []
    solve(case.problem, case.mesh, callback=steps.append)
    # The rate of growth is 13/48, so a step may be 1.35 in space and 0.92 in time.
    assert sorted({step.vertices for step in steps}) == [33 * 56, 65 * 65, 129 * 129]


@pytest.mark.slow
@pytest.mark.two_ranks
def test_a_control_too_weak_for_its_target_goes_back_to_a_true_state(monkeypatch):
    front = replace(SCHLOEGL, lengths=(30,), duration=120, steps=(30, 60), bounds=(0, 0.05))
    case = front.case()
    free, found = (
        solve(replace(case.problem, bounds=k), case.mesh) for k in ((0, 0), front.bounds)
    )
    assert found.objective <= free.objective * (1 + 1e-4)
    monkeypatch.setattr(descent, "SETTINGS", replace(descent.SETTINGS, returns=0))
    with pytest.raises(stc.ConvergenceError):
        solve(case.problem, case.mesh, max_iterations=len(found.history) + 5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("limit", [0, 4])
def test_a_failure_keeps_the_best_control_that_has_a_state(limit):
    problem, mesh = uneven(replace(SCHLOEGL, duration=25, steps=(40, 20)))
    with pytest.raises(stc.ConvergenceError, match=r"error\.best obeys") as info:
        solve(problem, mesh, max_iterations=limit, rtol=1e-12)
    best, free = info.value.best, solve(replace(problem, bounds=(0, 0)), mesh, rtol=1e-9)
    assert not best.converged and best.parameters["bounds"] == problem.bounds
    assert distance(stc.simulate(problem, mesh, best.control, progress=False), best.state) < 1e-5
    assert best.objective < (0.1 if limit else 1 + 1e-6) * free.objective
    held = solve(replace(problem, bounds=(best.control, best.control)), mesh, rtol=1e-9)
    assert best.objective == pytest.approx(held.objective, rel=1e-5)


@pytest.mark.slow
def test_the_zero_control_is_the_best_even_if_its_adjoint_drowns_in_round_off():
    invasion = PUBLISHED["Invasion"]
    with pytest.raises(stc.ConvergenceError) as info:
        solve(replace(invasion.problem, bounds=(0, 0)), invasion.mesh(1.5), max_iterations=0)
    assert info.value.best.objective == pytest.approx(invasion.free, rel=0.01)


def test_paths_and_adaptive_runs_keep_their_best_too(tmp_path):
    problem, mesh = uneven(replace(SCHLOEGL, duration=25, steps=(40, 20)))
    for run in (
        lambda **options: stc.sparsity_path(problem, mesh, [0.05], **options),
        lambda **options: stc.solve_adaptive(problem, mesh, max_levels=2, **options),
    ):
        with pytest.raises(stc.ConvergenceError) as info:
            run(max_iterations=1, progress=False)
        info.value.best.save(tmp_path / "best.h5")
        assert stc.load(tmp_path / "best.h5").objective == info.value.best.objective
    assert pickle.loads(pickle.dumps(stc.ConvergenceError("", None, best=3))).best == 3


def coarser(seed, share):
    front = random_front(seed)
    return replace(front, steps=tuple(int(np.ceil(share * n)) for n in front.steps))


@pytest.mark.slow
def test_an_optimum_that_lives_on_stripes_is_cured_or_comes_with_a_warning():
    """The control can only lower u, and stripes in time hold u at the unstable zero for free."""
    case = coarser(31, 0.5).case()
    with pytest.warns(RuntimeWarning, match="alternates from one time step"):
        striped = solve(case.problem, case.mesh, scheme="consistent")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # This mesh has half the steps that the front needs.
        found = [solve(case.problem, case.mesh), solve(case.problem, without_levels(case.mesh))]
    assert [k.scheme for k in found] == ["causal", "upwind"] and striped.objective < 10
    assert [k.objective for k in found] == pytest.approx([28.9, 28.9], rel=0.05)


def test_a_front_that_the_mesh_cannot_hold_comes_with_a_warning():
    case = replace(SCHLOEGL, diffusion=0.005, duration=15, steps=(40, 15), bounds=(0, 0)).case()
    with pytest.warns(RuntimeWarning, match="too coarse in space"):
        solve(case.problem, case.mesh)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "cause", "has_levels"),
    [
        (74, "leaves its initial", False),
        (156, "misses the", True),
        (33, "within a time step", True),
    ],
)
def test_a_j_that_hangs_on_rough_data_comes_with_a_warning(seed, cause, has_levels):
    case, finer = (random_front(seed).case(k) for k in (1, 2))
    with pytest.warns(RuntimeWarning, match=cause):
        rough = solve(case.problem, case.mesh if has_levels else without_levels(case.mesh))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert abs(solve(finer.problem, finer.mesh).objective / rough.objective - 1) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 10, 11])
def test_quick_part_of_the_sweep(seed):
    front, units = coarser(seed, 0.5), Units.drawn(seed)
    ending = front_sweep.attempt(front, units)
    free = front_sweep.attempt(front, units, is_free=True, scheme=ending.solution.scheme)
    assert ending.solution.converged and ending.steps <= 50 and free.steps <= 5
    assert ending.solution.objective <= free.solution.objective * (1 + 1e-4)


@pytest.mark.slow
def test_a_coarse_start_is_kept_although_its_adjoint_is_huge():
    found = solve(PUBLISHED["Invasion"].problem, PUBLISHED["Invasion"].mesh())
    assert found.objective == pytest.approx(46.88, rel=1e-3) and len(found.history) <= 20


def test_steps_longer_than_the_reaction_still_end_at_a_true_state():
    case = robustness.SWEEPS["kinds"].draw(122).in_random_units(122)
    with pytest.warns(RuntimeWarning, match="too coarse in time"):
        assert len(solve(case.problem, case.mesh).history) <= 60
