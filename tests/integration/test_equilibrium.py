"""A body in equilibrium with its walls and controls stays there, however its coefficients vary."""

import firedrake as fd
import numpy as np
import pytest
from cases import without_levels
from cylinders import LENGTH, TIMES, body, extremes

import stcontrol as stc
from stcontrol.mesh.domain import Domain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = TIMES[-1]


def coefficients(seed):
    """A smooth one, one that changes in time, a jet, and one with a jump and a pulse."""
    a, b, c = map(float, np.random.default_rng(seed).uniform(0.3, 0.7, 3))

    def s(x):
        return x[len(x) - 1] / LENGTH

    return [
        lambda x, t: 2 + fd.sin(3 * a * s(x)),
        lambda x, t: 2 + fd.sin(3 * b * s(x) + 4 * t / T),
        lambda x, t: 1 + 5 * fd.exp(-(((s(x) - a) / 0.02) ** 2)),
        lambda x, t: fd.conditional(fd.Or(s(x) > b, abs(t / T - c) < 0.01), 6, 1),
    ]


def pairs(k, u0):
    """Problems in which k multiplies u on one side and its value on the other, with a control."""

    def times(factor):
        return lambda x, t: factor * k(x, t)

    def cooled(u, x, t):
        return 1e4 * k(x, t) * u

    film, air = stc.Robin(times(100)), stc.Robin(times(100), times(100 * u0))
    glowing = stc.Neumann(reaction=lambda u, x, t: 5e-8 * k(x, t) * u**4)
    first = fd.Constant(0)
    steady = {"reaction": lambda u, x, t: cooled(u, x, first)}
    return {
        "flux": ({"boundary": air}, 0),
        "source": ({"reaction": cooled, "source": times(1e4 * u0)}, 0),
        "wall gain": ({"boundary": film, "control": stc.WallControl(1, times(100))}, u0),
        "actuator's gain": (
            {"boundary": film, "control": stc.Actuators([1], wall=1, gain=times(100))},
            u0,
        ),
        "wall control": ({"boundary": film, "control": stc.WallControl(1)}, times(100 * u0)),
        "radiation": ({"boundary": glowing, "control": stc.WallControl(1, times(5e-8))}, u0**4),
        "gain": ({"reaction": cooled, "control": stc.CellControl(times(1e4))}, u0),
        "gain of u": ({"reaction": cooled, "control": stc.CellControl(cooled)}, 1),
        "wall gain of u": (
            {"boundary": film, "control": stc.WallControl(1, lambda u, x, t: k(x, t) * u)},
            100,
        ),
        "shape": ({**steady, "control": stc.Actuators([lambda x: 1e4 * k(x, first)])}, u0),
        "first state": (
            {
                "capacity": lambda x, t: 4e6 * k(x, first),
                "initial": 0,
                "control": stc.InitialControl(),
            },
            u0,
        ),
    }


NAMES = list(pairs(coefficients(0)[0], 1))
QUICK = {"wall gain", "gain"}


def drift(name, mesh, k, u0=293.15, **options):
    changes, z = pairs(k, u0)[name]
    if isinstance(wall := changes.get("boundary"), stc.Neumann | stc.Robin):
        markers = Domain.of(mesh).markers
        ends = [m for m in markers if not Domain.of(mesh).facets("wall", m)[0]]
        changes["boundary"] = {m: stc.Neumann() for m in markers if m not in ends} | {1: wall}
    plain = {"capacity": 4e6, "diffusion": 0.6, "initial": u0, "boundary": stc.Neumann()}
    problem = stc.Problem(**plain | changes, target=u0, rho=1)
    u = stc.simulate(problem, mesh, z, rtol=1e-11, progress=False, **options)
    return np.abs(np.subtract(extremes(u), u0)).max()


def cases(meshes):
    return [
        pytest.param(
            name,
            mesh,
            marks=pytest.mark.two_ranks
            if name in QUICK and mesh == meshes[0]
            else pytest.mark.slow,
        )
        for mesh in meshes
        for name in NAMES
    ]


@pytest.mark.parametrize(("name", "shape"), cases(["plate", "rod", "gmsh 3"]))
def test_it_stays_in_the_default_scheme(name, shape):
    mesh, every = body(shape), coefficients(NAMES.index(name))
    for k in every[1::2] if shape == "gmsh 3" else every:
        assert drift(name, mesh, k) < 1e-9


@pytest.mark.filterwarnings("ignore:.*(inaccurate|spurious)")
@pytest.mark.parametrize(("name", "scheme"), cases(["consistent", "upwind"]))
def test_it_stays_on_a_mesh_without_levels(name, scheme):
    mesh = without_levels(body("plate"))
    for k in coefficients(NAMES.index(name))[1::2]:
        assert drift(name, mesh, k, scheme=scheme) < 1e-8


@pytest.mark.filterwarnings("ignore:.*(inaccurate|spurious)")
@pytest.mark.parametrize("scheme", ["causal", "consistent"])
def test_it_stays_with_a_coefficient_that_is_measured(scheme):
    mesh = body("rod")
    own = fd.Function(fd.FunctionSpace(mesh, "P", 2))
    own.interpolate(1e4 * coefficients(0)[1](fd.SpatialCoordinate(mesh), fd.Constant(0)))
    line = fd.Function(fd.FunctionSpace(fd.IntervalMesh(299, 0.2), "P", 1))
    line.interpolate(
        1e4 * (2 + fd.sin(900 * fd.SpatialCoordinate(line.function_space().mesh())[0]))
    )
    samples = 100 * (2 + np.sin(np.linspace(0, 70, 300)))
    plain = stc.Problem(capacity=4e6, initial=300, boundary=stc.Neumann(), target=300, rho=1)
    series = stc.Sampled(np.tile(samples, (2, 1)), [[0, 0.2], np.linspace(0, T, 300)])
    for changes in (
        *({"reaction": lambda u, k=k: k * u, "control": stc.CellControl(k)} for k in (own, line)),
        {"boundary": stc.Robin(series), "control": stc.WallControl([1, 2], series)},
    ):
        u = stc.simulate(plain.replace(**changes), mesh, 300, scheme=scheme, progress=False)
        assert extremes(u) == pytest.approx((300, 300), abs=1e-9)
