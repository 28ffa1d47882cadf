"""The laws that the scheme "causal" keeps, for seeded data."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from cases import on_ranks, solve, values
from cylinders import LENGTH, STEEL, TIMES, at_an_end, body, extremes, moving, times_of

import stcontrol as stc
from stcontrol.mesh.functions import field

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
simulate = partial(stc.simulate, progress=False)
NAMES = ["rod", "plate", "block", "gmsh 2", "gmsh 3"]
BODIES = on_ranks(NAMES, three=["rod", "gmsh 2"], two=["block"])
T = TIMES[-1]


def posed(**changes):
    return stc.Problem(**{**STEEL, "initial": 293, "target": 300, "rho": 1e-9} | changes)


@pytest.mark.parametrize("name", BODIES)
def test_a_change_after_a_level_changes_nothing_before_it(name):
    mesh, random = body(name), np.random.default_rng(1)

    def state(level, source, water, control):
        def later(t, amount):
            return fd.conditional(t >= level, amount, 0.0)

        problem = posed(
            source=lambda x, t: 1e5 + later(t, source),
            boundary=stc.Robin(500, lambda x, t: 500 * (350 + later(t, water))),
        )
        return simulate(problem, mesh, lambda x, t: 2e4 + later(t, control))

    plain = state(0.5, 1e-300, 1e-300, 1e-300)
    for level in random.choice(TIMES[1:-1], 3, replace=False):
        changed = state(float(level), *random.uniform(0.5, 1, 3) * [1e7, 500, 1e7])
        gaps = np.abs(values(changed) - values(plain))
        assert gaps[times_of(plain) <= level].max(initial=0) < 1e-10
        assert max(mesh.comm.allgather(gaps.max())) > 100


def test_a_wall_value_that_is_switched_at_a_level_acts_after_it():
    for compare in (fd.gt, fd.ge):
        wall = stc.Dirichlet(lambda x, t, c=compare: fd.conditional(c(t, 10), 900.0, 293.0))
        u = simulate(posed(boundary=wall), body("rod"), 0)
        assert values(u)[times_of(u) <= 10] == pytest.approx(293, abs=1e-10)
        assert extremes(u)[1] == pytest.approx(900, rel=1e-3)


@pytest.mark.parametrize("name", BODIES)
def test_the_state_begins_at_its_initial_value_and_the_heat_balance_closes(name):
    mesh, random = body(name), np.random.default_rng(2)
    x, *_, t = fd.SpatialCoordinate(mesh)
    wall = fd.conditional(fd.And(t > 1e-6, t < T - 1e-6), 1.0, 0.0)
    for a, b, c, d in random.uniform(0.5, 2, (2, 4)):

        def initial(x, a=a):
            return 293 + 40 * fd.cos(30 * a * x[0])

        def capacity(x, t, b=b):
            return 3e6 * (1 + b * x[0] / LENGTH)

        def source(x, t, c=c):
            return c * 1e5 * (t / T) ** 2 * (1 + x[0] / LENGTH)

        def flux(x, t, d=d):
            return fd.conditional(t > 40, d * 1e4, -3e3)

        problem = posed(
            initial=initial, capacity=capacity, source=source, boundary=stc.Neumann(flux)
        )
        z = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1e6 * fd.sin(900 * x + t))
        u = simulate(problem, mesh, z)
        given = values(fd.Function(u.function_space()).interpolate(initial([x])))
        assert values(u)[times_of(u) == 0] == pytest.approx(given[times_of(u) == 0], rel=1e-14)
        stored = np.diff([at_an_end(capacity([x], t) * (u - 293), mesh, k) for k in (0, T)])[0]
        supplied = fd.assemble(
            (source([x], t) + z) * fd.dx(degree=5) + flux([x], t) * wall * fd.ds(degree=5)
        )
        assert stored == pytest.approx(supplied, rel=1e-11)


LATENT = {
    "narrow": (
        lambda u: 2e6 + 2e8 / (0.02 * np.pi**0.5) * fd.exp(-(((u - 300) / 0.02) ** 2)),
        lambda u: 2e6 * (u - 293) + 1e8 * scipy.special.erf((u - 300) / 0.02),
    ),
    "stepped": (
        lambda u: 2e6 + fd.conditional(fd.And(u > 300, u < 300.5), 4e8, 0),
        lambda u: 2e6 * (u - 293) + 4e8 * np.clip(u - 300, 0, 0.5),
    ),
}


@pytest.mark.parametrize("law", LATENT)
@pytest.mark.parametrize("name", BODIES)
def test_a_front_passes_through_a_latent_heat_and_none_of_that_is_lost(name, law):
    (capacity, enthalpy), mesh = LATENT[law], body(name)
    for peak in np.random.default_rng(3).uniform(0.7e6, 1.2e6, 2):
        problem = posed(capacity=capacity, diffusion=2, boundary=stc.Neumann())
        x = fd.SpatialCoordinate(mesh)[0]
        z = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(peak * (x / LENGTH) ** 2)
        u = simulate(problem, mesh, z)
        heat = field(u.function_space(), enthalpy(values(u)))
        stored = at_an_end(heat, mesh, T) - at_an_end(heat, mesh, 0)
        assert stored == pytest.approx(fd.assemble(z * fd.dx), rel=1e-10)
        assert extremes(u)[0] > 292 and extremes(u)[1] > 320


@pytest.mark.parametrize("name", on_ranks(NAMES[:3], three=["plate"]))
@pytest.mark.parametrize("speed", [0, 8])
def test_a_uniform_heating_stays_uniform_also_where_the_wall_moves(name, speed):
    mesh = moving(body(name), speed) if speed else body(name)
    u = simulate(posed(boundary=stc.Neumann()), mesh, 3.6e5)
    assert values(u) == pytest.approx(293 + times_of(u) / 10, rel=1e-12)


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_wall_that_moves_keeps_the_heat_in(name):
    mesh = body(name)
    points = mesh.coordinates.dat.data
    inside = np.prod(np.sin(np.pi * np.clip(points[:, :-1] / LENGTH - 0.2, 0, 0.7) / 0.7), axis=1)
    points[:, 0] += 0.1 * LENGTH * inside.round(12) * np.sin(points[:, -1] / 100)
    problem = posed(initial=lambda x: 293 + 500 * x[0], boundary=stc.Neumann(), diffusion=1)
    u = simulate(problem, mesh, 0)
    assert at_an_end(u - 293, mesh, T) == pytest.approx(at_an_end(u - 293, mesh, 0), rel=1e-11)


@pytest.mark.parametrize("name", BODIES)
def test_a_start_that_does_not_match_its_walls_keeps_the_range(name):
    mesh, random = body(name), np.random.default_rng(4)
    for diffusion, alpha in 10 ** random.uniform([-2, 1], [4, 7], (6, 2)):
        for wall in stc.Dirichlet(373), stc.Robin(alpha, alpha * 373):
            least, most = extremes(simulate(posed(diffusion=diffusion, boundary=wall), mesh, 0))
            assert least > 293 - 0.03 * 80 and 293.01 < most < 373 + 0.03 * 80


@pytest.mark.parametrize("name", on_ranks(NAMES, two=["gmsh 2"]))
def test_convection_keeps_the_range_at_any_peclet_and_courant_number(name):
    mesh, random = body(name), np.random.default_rng(5)
    d = len(mesh.coordinates) - 1
    wall = stc.Dirichlet(lambda x, t: 293 + 80 * fd.exp(-((3 * x[0] / LENGTH) ** 2)))
    for speed, diffusion in 10 ** random.uniform([1, -2], [5, 2], (8, 2)):
        velocity = tuple(speed * np.array([1, 0.3, -0.2])[:d])
        problem = posed(velocity=velocity, diffusion=diffusion, boundary=wall)
        least, most = extremes(simulate(problem, mesh, 0))
        assert least > 293 - 0.03 * 80 and most < 373 + 0.03 * 80


@pytest.mark.parametrize("name", BODIES)
def test_a_bound_that_the_true_state_does_not_touch_changes_nothing(name):
    mesh, random = body(name), np.random.default_rng(6)
    for alpha, diffusion in 10 ** random.uniform([2, -1], [4, 2], (2, 2)):
        water = stc.Robin(alpha, alpha * 293)
        cooled = {"initial": 900, "boundary": water, "bounds": (-1e4, 0), "diffusion": diffusion}
        free = solve(problem := posed(**cooled, target=500, rho=1e-6), mesh)
        bounded = solve(problem.replace(state_bounds=(275, 918)), mesh)  # 3 % of the range.
        assert bounded.objective == pytest.approx(free.objective, rel=1e-4)


def test_a_thin_part_follows_a_ramp_with_no_lag_and_a_switch_with_no_overshoot():
    mesh = stc.box_mesh((4, 6), (1e-3,), 600)
    u = simulate(posed(boundary=stc.Robin(1e5, lambda x, t: 1e5 * (293 + t))), mesh, 0)
    assert values(u) == pytest.approx(293 + times_of(u), abs=0.1)
    switched = stc.Robin(1e5, lambda x, t: 1e5 * fd.conditional(t > 250, 373.0, 293.0))
    assert extremes(simulate(posed(boundary=switched), mesh, 0)) == pytest.approx((293, 373))


def test_an_initial_value_that_jumps_keeps_its_heat():
    hot = posed(initial=lambda x: fd.conditional(x[0] < 0.05, 900.0, 300.0), boundary=stc.Neumann())
    u = simulate(hot, mesh := stc.box_mesh((8, 4), (LENGTH,), T), 0)
    assert at_an_end(u, mesh, T) == pytest.approx(600 * LENGTH, rel=1e-12)
    assert extremes(u) == pytest.approx((300, 900))
