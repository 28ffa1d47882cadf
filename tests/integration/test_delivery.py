"""A pulse or a layer of any width and place delivers its integral, in each kind of datum."""

import math
from functools import cache, partial

import firedrake as fd
import numpy as np
import pytest
from cases import assert_as_alone, checked, on_ranks, solve, values, without_levels
from cylinders import at_an_end

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.system import System

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
simulate = partial(stc.simulate, progress=False)
L, T, C, CELLS = 0.1, 60.0, 4e6, {1: 10, 2: 6, 3: 3}
STEPS = 5


@cache
def body(d, levels=True, comm=fd.COMM_WORLD):
    """A box whose inner vertices are moved, alike at all times."""
    mesh = stc.box_mesh((CELLS[d],) * d + (STEPS,), (L,) * d, T, comm=comm)
    x = mesh.coordinates.dat.data[:, :-1]
    waves = np.sin(x @ (np.arange(1, d * d + 1).reshape(d, d) * 211))
    x += 0.2 * L / CELLS[d] * waves * np.all((x > 1e-9) & (x < L - 1e-9), axis=1)[:, None]
    return mesh if levels else without_levels(mesh)


# Each has the integral 1 over s.
PROFILES = {
    "box": lambda s: fd.conditional(fd.And(s > -0.5, s < 0.5), 1, 0),
    "modulus": lambda s: fd.conditional(abs(s) < 0.5, 1, 0),
    "square": lambda s: fd.conditional(s**2 < 0.25, 1, 0),
    "hat": lambda s: fd.max_value(2 - 4 * abs(s), 0),
    "bell": lambda s: fd.exp(-16 * s**2) * 4 / math.sqrt(math.pi),
    "tanh": lambda s: (fd.tanh(20 * s + 10) - fd.tanh(20 * s - 10)) / 2,
    "logistic": lambda s: 1 / (1 + fd.exp(40 * (abs(s) - 0.5))),
}


def draws(d, axis, count=2):
    """Yield the middle and the width, from a tenth of a cell or a hundredth of a step on."""
    random = np.random.default_rng([d, axis % 5])
    length, least, steps = (T, 0.01, STEPS) if axis < 0 else (L, 0.1, CELLS[d])
    for width in least, *np.exp(random.uniform(np.log(least), 0, count - 1)):
        yield float(random.uniform(0.3, 0.7) * length), float(width * length / steps)


def pulse(axis, middle, width, profile="box"):
    """A datum whose mean over Q is 1."""
    length = T if axis < 0 else L
    return lambda x, t=0: length / width * PROFILES[profile](([*x, t][axis] - middle) / width)


def posed(**changes):
    plain = {"capacity": C, "diffusion": 1, "initial": 300, "target": 300, "rho": 1}
    return stc.Problem(**plain | {"boundary": stc.Neumann()} | changes)


def gained(mesh, control=0, scheme="auto", **changes):
    """The heat for each unit of Q."""
    u, d = simulate(posed(**changes), mesh, control, scheme=scheme), Domain.of(mesh).dimension
    return C * at_an_end(u - 300, mesh, T) / (L**d * T)


def by_a_wall(condition, d):
    return {k: stc.Neumann() for k in range(2, 2 * d + 1)} | {1: condition}


def cost(mesh, **changes):
    """Twice J at u = 300, for each unit of Q."""
    domain = Domain.of(mesh)
    system = System(posed(**changes), domain, "causal")
    u = 300 - system.coefficients.nodal_offset
    return 2 * system.objective.value_at(u, exactly=True) / domain.volume


def inside(f):
    return lambda x, t: f(x, t) > 0


def heat_of(f, mesh, d):
    """What each kind delivers of a datum, in which that is a mean of 1."""
    size = 1e-4  # So little that u stays at 300, beside what drives it from 400.
    return {
        "source": lambda: gained(mesh, source=f),
        "control": lambda: gained(mesh, f),
        "gain": lambda: by_control(mesh, stc.CellControl(f)),
        "gain of u": lambda: by_control(mesh, stc.CellControl(lambda u, x, t: f(x, t) * u / 300)),
        "reaction": lambda: gained(mesh, reaction=lambda u, x, t: f(x, t) * (u - 400) / 100),
        "flux": lambda: L * gained(mesh, boundary=by_a_wall(stc.Neumann(f), d)),
        "alpha": lambda: (
            (L / 100 / size)
            * gained(
                mesh,
                boundary=by_a_wall(
                    stc.Robin(lambda x, t: size * f(x, t), lambda x, t: 400 * size * f(x, t)), d
                ),
            )
        ),
        "wall control": lambda: L * by_control(mesh, stc.WallControl(1), f),
        "wall gain": lambda: L * by_control(mesh, stc.WallControl(1, f)),
        "target_weight": lambda: cost(mesh, target=301, target_weight=f),
        "target": lambda: cost(mesh, target=lambda x, t: 300 + fd.sqrt(f(x, t))),
        "Cost": lambda: cost(mesh, costs=[stc.Cost(lambda u, x, t: f(x, t) * (u - 301) ** 2 / 2)]),
    }


def by_control(mesh, kind, z=1, **changes):
    u, d = simulate(posed(control=kind, **changes), mesh, z), Domain.of(mesh).dimension
    return C * at_an_end(u - 300, mesh, T) / (L**d * T)


KINDS = list(heat_of(None, None, 1))
ON_WALLS = "flux", "alpha", "wall control", "wall gain"


def cases(names, quick):
    marks = {1: [pytest.mark.ranks], 2: [pytest.mark.slow], 3: [pytest.mark.slow]}
    return [
        pytest.param(name, d, marks=marks[d] if name in quick else pytest.mark.slow)
        for d in CELLS
        for name in names
    ]


@pytest.mark.parametrize(("kind", "d"), cases(KINDS, ["source", "flux", "target", "control"]))
def test_each_kind_of_datum_delivers_a_pulse_and_a_layer(kind, d):
    for axis in {-1, d - 1} - ({0} if kind in ON_WALLS else set()):
        for middle, width in draws(d, axis):
            found = heat_of(pulse(axis, middle, width), body(d), d)[kind]()
            assert found == pytest.approx(1, rel=2e-3), (axis, middle, width)


@pytest.mark.parametrize(("profile", "d"), cases(PROFILES, ["bell", "square"]))
def test_so_does_each_way_to_write_one(profile, d):
    for axis in -1, 0:
        for middle, width in draws(d, axis):
            found = gained(body(d), pulse(axis, middle, width, profile))
            assert found == pytest.approx(1, rel=0.01), (axis, middle, width)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[1], two=[2]))
def test_so_do_the_data_of_x_alone(d):
    mesh = body(d)
    for profile in "box", "bell":
        for middle, width in draws(d, 0):
            f = pulse(0, middle, width, profile)
            found = [
                T / C * gained(mesh, initial=lambda x, f=f: 300 + f(x)),
                by_control(mesh, stc.Actuators([f])),
                T / C * by_control(mesh, stc.InitialControl(), f),
                T * cost(mesh, terminal_target=lambda x, f=f: 300 + fd.sqrt(f(x))),
            ]
            assert found == pytest.approx([1] * 4, rel=0.01), (profile, middle, width)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[1], two=[2]))
def test_a_region_counts_by_what_it_covers(d):
    mesh = body(d)
    for axis, length in (0, L), (-1, T):
        for middle, width in [*draws(d, axis), (0.51 * length, 1.4 * length / CELLS[d])]:
            f, share = pulse(axis, middle, width), width / length
            found = [
                by_control(mesh, stc.CellControl(), control_region=inside(f)),
                by_control(mesh, stc.CellControl(), f, control_region=inside(f)) * share,
                by_control(mesh, stc.Actuators([1]), control_region=inside(f)),
                cost(mesh, target=301, observation_region=inside(f)),
                cost(mesh, target=lambda x, t, f=f: 300 + f(x, t), observation_region=inside(f))
                * share**2,
            ]
            assert found == pytest.approx([share] * 5, rel=2e-3), (axis, middle, width)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[1], two=[2]))
def test_samples_and_functions_on_other_meshes_deliver_their_integral(d):
    mesh = body(d)
    for axis, length in (0, L), (-1, T):
        for middle, width in draws(d, axis):
            ticks = np.linspace(0, length, 4001)
            line = np.maximum(1 - np.abs(ticks - middle) / width, 0)
            line *= 4000 / line.sum()
            axes = [[0, L]] * d + [[0, T]]
            axes[axis] = ticks
            table = np.moveaxis(line * np.ones([2] * d + [1]), -1, axis)
            assert gained(mesh, source=stc.Sampled(table, axes)) == pytest.approx(1, rel=0.01)
            mask = stc.Sampled(table / table.max(), axes)
            found = by_control(mesh, stc.CellControl(), control_region=mask)
            assert found == pytest.approx(np.mean(line > line.max() / 2), rel=0.01, abs=3e-4)
    if d < 3:
        own = fd.IntervalMesh(500, L) if d == 1 else fd.RectangleMesh(300, 2, L, L)
        for family, degree in ("P", 1), ("DG", 0):
            f = pulse(0, *next(draws(d, 0)))(fd.SpatialCoordinate(own))
            f = fd.Function(fd.FunctionSpace(own, family, degree)).interpolate(f)
            assert gained(mesh, source=f) == pytest.approx(fd.assemble(f * fd.dx) / L**d, rel=0.01)


@pytest.mark.parametrize(
    "d", [1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
def test_so_do_features_that_move_or_are_round(d):
    mesh, h = body(d), L / CELLS[d]
    radius, ball = 0.05 * h, math.pi ** (d / 2) / math.gamma(d / 2 + 1) / L**d

    def distance(x, t=0):
        return fd.sqrt(sum((k - 0.437 * L - 0.2 * L * t / T) ** 2 for k in x))

    def shell(x, t):
        return fd.conditional(fd.And(distance(x) > 0.3 * L, distance(x) < 0.3 * L + 0.1 * h), 1, 0)

    found = [
        gained(mesh, lambda x, t: pulse(0, 0.3 * L, 0.1 * h)([x[0] - 0.4 * L * t / T])),
        gained(mesh, lambda x, t: fd.conditional(distance(x) < radius, 1 / ball / radius**d, 0)),
        gained(mesh, shell) / ball / ((0.3 * L + 0.1 * h) ** d - (0.3 * L) ** d),
        gained(mesh, lambda x, t: pulse(-1, 31, 0.12)(x, t) * pulse(0, 0.052, 0.1 * h)(x)),
    ]
    assert found == pytest.approx([1] * 4, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*(inaccurate|spurious)")
@pytest.mark.parametrize("d", on_ranks([1, 2], three=[1]))
@pytest.mark.parametrize("profile", ["box", "bell"])
def test_so_it_is_in_the_other_schemes_and_without_levels(profile, d):
    for axis in -1, 0:
        f = pulse(axis, *next(draws(d, axis)), profile)
        assert gained(body(d, False), f) == pytest.approx(1, rel=0.01)
        assert gained(body(d), scheme="upwind", source=f) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("d", [1, 2])
def test_a_pulse_in_time_heats_all_places_alike(d):
    f = pulse(-1, *next(draws(d, -1)))
    heater = posed(control=stc.Actuators([1], steps=[0, 25, 26, T]))
    for u in simulate(posed(source=f), body(d), 0), simulate(heater, body(d), [[0], [T], [0]]):
        last = values(u)[body(d).coordinates.dat.data_ro[:, -1] == T]
        assert last - 300 == pytest.approx(T / C, rel=1e-6)


def test_a_pulse_of_a_walls_value_and_a_layer_of_capacity_count():
    mesh, f = body(1), pulse(-1, 31, 0.12)
    wall = stc.Dirichlet(lambda x, t: 300 + f(x, t))
    u = simulate(posed(diffusion=1e9, boundary=wall), mesh, 0)
    assert fd.assemble((u - 300) * fd.dx) / (L * T) == pytest.approx(1, rel=0.01)
    layer = pulse(0, 0.052, 0.001)
    for capacity in (
        lambda x, t: C + C * layer(x),
        lambda u, x, t: fd.conditional(layer(x) > 0, 101 * C * u / 300, C * u / 300),
    ):
        assert gained(mesh, 1, capacity=capacity, diffusion=1e9) == pytest.approx(0.5, rel=1e-3)


def test_a_root_behind_a_condition_stays_guarded():
    def reaction(u, x, t):
        return fd.conditional(x[0] > 0.052, fd.sqrt(x[0] - 0.052) * (u - 400) / 100, 0)

    assert gained(body(1), reaction=reaction) == pytest.approx(0.048**1.5 / 1.5 / L, rel=0.01)


@pytest.mark.ranks
def test_what_is_too_fine_to_integrate_comes_with_a_warning():
    def grains(x, t):
        return fd.exp(40 * fd.sin(3e6 * x[0]) * fd.sin(1e3 * t) - 40)

    with pytest.warns(RuntimeWarning, match="source has finer features"):
        gained(body(1), source=grains)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[1], two=[2]))
def test_a_thin_layer_keeps_its_resistance(d):
    mesh = body(d)
    for middle, width in draws(d, 0, 3):
        f = pulse(0, middle, width)
        laws = [lambda x, t, f=f: fd.conditional(f(x) > 0, 1e-2, 100)]
        if d == 1:
            laws.append(lambda u, x, t, f=f: fd.conditional(f(x) > 0, 1e-2 + 1e-9 * u, 100))
        else:
            laws.append(lambda x, t, k=laws[0]: fd.diag(fd.as_vector([k(x, t), *[70] * (d - 1)])))
        for law in laws:
            walls = by_a_wall(stc.Dirichlet(400), d) | {2: stc.Robin(10, 3000)}
            u = simulate(posed(capacity=1, diffusion=law, boundary=walls), mesh, 0)
            x, *_, t = values(mesh.coordinates).T
            behind = np.concatenate(mesh.comm.allgather(values(u)[(t == T) & (x > L - 1e-9)]))
            resistance = 100 / 10 / (behind.mean() - 300) - 1 / 10
            assert resistance == pytest.approx(width / 1e-2 + (L - width) / 100, rel=0.02)


@pytest.mark.parametrize("d", on_ranks([1, 2], three=[1]))
def test_the_adjoint_is_exact_with_such_data_and_no_partition_sways_j(d):
    a, b = pulse(0, 0.052, 0.001), pulse(-1, 31, 2, "bell")
    problem = posed(
        diffusion=lambda x, t: 40 / (1 + a(x)),
        reaction=lambda u, x, t: 1e2 * b(x, t) * (u - 300) ** 3,
        target=lambda x, t: 301 + a(x) / 20 + b(x, t) / 10,
        observation_region=lambda x, t: x[0] + L * t / T > 0.047,
        control_region=lambda x, t: abs(x[0] - 0.04) < 0.023,
        rho=1e-12,
        mu=1e-8,
    )
    found = solve(problem, body(d), rtol=1e-9)
    assert 0 < found.support < 1
    assert_as_alone(
        found, lambda: solve(problem, body.__wrapped__(d, comm=fd.COMM_SELF), rtol=1e-9)
    )
    report = checked(problem, body(d), "derivatives", "control formula")
    assert report.passed, report


def test_a_thin_foil_conducts_along_itself():
    mesh, f = stc.box_mesh((6, 6, 3), (L, L), T), pulse(1, 0.057, 0.002)
    walls = by_a_wall(stc.Dirichlet(400), 2) | {2: stc.Dirichlet(300)}
    problem = posed(capacity=1, diffusion=lambda x, t: 1 + 9 * f(x), boundary=walls)
    (k,) = System(problem, Domain.of(mesh), "causal").coefficients.components
    assert fd.assemble(k.transport.diffusion[0, 0] * fd.dx) / (L * L * T) == pytest.approx(
        10, rel=0.01
    )
