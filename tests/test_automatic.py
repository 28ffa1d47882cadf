"""The scheme "auto" without levels of time, mostly on heaters whose schedule zigzags there."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from cases import checked, rod, solve, without_levels
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter
from kinds import tissue

import stcontrol as stc
from stcontrol.optimality.stripes import zigzag

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def slab(steps=30):
    base = fd.IntervalMesh(25, 0.1)
    base.coordinates.dat.data[:] += 1e-3 * np.sin(np.pi * base.coordinates.dat.data_ro / 0.1)
    return without_levels(stc.cylinder_mesh(base, 1800, steps))


def variation(solution):
    return np.abs(np.diff(solution.amplitudes[4:], axis=0)).sum()


@given(st.lists(st.integers(0, 9), min_size=10, max_size=30), st.integers(1, 5))
def test_a_zigzag_is_what_turns_again_and_again(steps, size):
    rising = np.cumsum(steps, dtype=float)
    pulse = np.concatenate([rising, rising[::-1]])
    assert zigzag(pulse[:, None]) == 0
    assert zigzag(10 + size * (-1.0) ** np.arange(len(steps))[:, None]) >= 0.5


@pytest.mark.two_ranks
def test_a_schedule_that_zigzags_is_cured_and_replays(folder):
    problem, mesh, options = tissue(), slab(), {"checkpoint": folder / "run.h5"}
    with pytest.warns(RuntimeWarning, match="control alternates.*scheme='upwind'"):
        obeyed = solve(problem, mesh, scheme="consistent")
    found = solve(problem, mesh, **options)
    assert (obeyed.scheme, found.scheme) == ("consistent", "upwind")
    assert variation(found) < 1.5 < 20 < variation(obeyed)
    assert found.objective == pytest.approx(solve(problem, mesh, scheme="upwind").objective, 1e-5)
    replayed = stc.simulate(problem, mesh, found.control, progress=False)
    assert fd.errornorm(found.state, replayed) < 1e-6 * fd.norm(replayed)

    again = solve(problem, mesh, callback=pytest.fail, **options)
    assert (again.scheme, again.objective) == ("upwind", found.objective)
    with pytest.raises(stc.InputError, match="differs in scheme"):
        solve(problem, mesh, scheme="consistent", **options)
    assert not solve(problem, mesh, initial_guess=found).history


def test_paths_and_verify_take_the_same_scheme():
    problem, mesh = tissue(), slab()
    last = stc.sparsity_path(problem, mesh, [1e-5, 0], progress=False)[-1]
    assert last.scheme == "upwind"
    assert last.objective == pytest.approx(solve(problem, mesh).objective, rel=1e-4)
    report = checked(problem, mesh)
    assert report.passed and "upwind" in str(report), report


def test_the_ringing_after_a_first_pulse_is_no_zigzag(capfd):
    """The wall's mean begins with 0.45, 0.21, 0.34 and 0.20, and then falls."""
    wall = {"boundary": stc.Robin(1), "control": stc.WallControl([1, 2, 3, 4])}
    found = stc.solve(
        stc.examples.moving_target().replace(**wall), without_levels(stc.box_mesh(24))
    )
    assert found.scheme == "consistent" and "upwind" not in capfd.readouterr().out


def test_amplitudes_that_last_for_several_steps_need_no_upwinding():
    found = solve(tissue(), slab(120))
    assert found.scheme == "consistent" and variation(found) < 1.5


def test_convection_that_outruns_diffusion_is_upwinded():
    problem, mesh = rod(velocity=(1.0,), diffusion=1e-3), without_levels(stc.box_mesh(12, (1,)))
    assert solve(problem, mesh).scheme == "upwind"
    assert solve(replace(problem, diffusion=0.1), mesh).scheme == "consistent"
    with pytest.warns(RuntimeWarning, match="Peclet"):
        solve(problem, mesh, scheme="consistent")


@pytest.mark.ranks
@pytest.mark.parametrize(
    "control", [stc.Actuators([1]), stc.WallControl(2)], ids=["heater", "wall"]
)
def test_a_schedule_that_shorter_steps_do_not_confirm_comes_with_a_warning(control):
    """The state follows each jump of the control at once, which long steps smooth over."""
    problem = stc.Problem(
        control=control,
        target=lambda x, t: fd.sin(fd.pi * t),
        diffusion=1e3,
        boundary=stc.Robin(100),
        rho=1e-6,
    )
    for mesh in jitter(stc.box_mesh(6, (1,)), 6), stc.box_mesh(6, (1,)):
        with pytest.warns(RuntimeWarning, match=r"4 times the steps in time.* by \+"):
            solve(problem, mesh, scheme="consistent")
    solve(problem, stc.box_mesh((6, 64), (1,)), scheme="consistent")
