"""Firedrake Functions and Sampled arrays as data."""

import firedrake as fd
import numpy as np
import pytest
from cases import rod, solve, values
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.mesh_data import MeshData


def line(n=8, length=1, final_time=1):
    return stc.box_mesh(n, (length,), final_time)


def field(mesh, formula, family="P", degree=1):
    space = fd.FunctionSpace(mesh, family, degree)
    return fd.Function(space).interpolate(formula(*fd.SpatialCoordinate(mesh)))


def plane(x, t):
    return 1 + 2 * x - 3 * t


@pytest.fixture(scope="module")
def domain():
    return Domain.of(jitter(line(), 8))


@given(st.integers(0, 2**32))
def test_a_bilinear_function_is_sampled_exactly_on_any_grid(domain, seed):
    random = np.random.default_rng(seed)
    axes = [
        np.sort([0, 1, *random.uniform(-1, 2, random.integers(6))])[:: random.choice([1, -1])]
        for _ in range(2)
    ]
    weights = random.normal(size=(4, 1))

    def formula(x, t):
        return np.stack([x**0, x, t, x * t], axis=-1) @ weights

    sampled = stc.Sampled(formula(*np.meshgrid(*axes, indexing="ij")), axes)
    carried = MeshData(domain)("velocity", sampled, kind="vector")
    assert values(carried).ravel() == pytest.approx(formula(*domain.vertices().T).ravel(), abs=1e-9)


def test_every_kind_of_source_gives_the_same_solution():
    mesh = line(16)
    expected = solve(rod(target=lambda x, t: plane(x[0], t)), mesh).objective
    other, axis = field(fd.UnitSquareMesh(3, 5), plane), np.linspace(0, 1, 4, dtype=np.float32)
    of_space = field(fd.UnitIntervalMesh(3), lambda x: 2 * x)
    for target in (
        field(mesh, plane),
        field(line(5, 2, 3), plane),
        field(fd.UnitSquareMesh(2, 2, quadrilateral=True), plane, "Q", 2),
        other,
        lambda x, t: 1 + of_space - 3 * t,
        stc.Sampled(plane(axis[:, None], axis), (axis, axis)),
    ):
        assert solve(rod(target=target), mesh).objective == pytest.approx(expected, rel=1e-6)


def test_a_discontinuous_function_stays_so(domain):
    step = field(line(2), lambda x, t: fd.conditional(x < 0.5, 1, 1000), "DG", 0)
    carried = MeshData(domain)("diffusion", step)
    assert np.array_equal(values(carried), np.where(domain.centres()[:, 0] < 0.5, 1, 1000))


def test_data_at_an_end_or_on_a_wall_need_cover_only_that():
    mesh = line()
    points = mesh.coordinates.dat.data
    points[:, 0] *= 1 + points[:, 1]
    walls = {1: stc.Dirichlet(stc.Sampled([[0, 2], [0, 2]], ([0, 0.1], [0, 1]))), 2: stc.Neumann()}
    problem = rod(initial=stc.Sampled([0, 3], [0, 1]), boundary=walls)
    state, (x, t) = values(solve(problem, mesh, scheme="paper").state), values(mesh.coordinates).T
    assert state[t == 0] == pytest.approx(3 * x[t == 0])
    assert state[x == 0] == pytest.approx(2 * t[x == 0])


def test_a_solution_keeps_its_target_when_the_data_change():
    target = field(mesh := line(), plane)
    solution, before = solve(rod(target=target), mesh), values(target)
    target.assign(0)
    assert np.array_equal(values(solution.target), before)


def with_a_nan(function):
    at = values(function.function_space().mesh().coordinates)
    function.dat.data[np.all(at == 1, axis=1)] = np.nan
    return function


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stc.Sampled([[0, 1], [np.nan, 1]], ([3, 4], [5, 6])), r"\[1, 0\], at \(4, 5\)"),
        (lambda: stc.Sampled(np.ma.masked_equal([1, 2], 2), [0, 1]), r"values\[1\].*masked"),
        (lambda: stc.Sampled(np.zeros((3, 2)), ([0, 1], [0, 1, 2])), "indexing='ij'"),
        (lambda: stc.Sampled([1, 2, 3], [0, 1, 1]), "strictly rising or falling"),
        (lambda: stc.Sampled(["a", "b"], [0, 1]), "no table of real numbers"),
        (lambda: stc.Sampled([1, 2], None), "axes=None"),
        (
            lambda: stc.Sampled(np.ones((2, 2)), [0, 1]),
            "target has shape .2,. and must be a scalar",
        ),
        (lambda: stc.Sampled(np.ones((2, 2, 2)), 3 * [[0, 1]]), "target has 3 coordinate"),
        (lambda: stc.Sampled(np.ones((2, 2)), ([0, 1], [0, 0.9])), "not cover.*t = 1$"),
        (lambda: field(line(2, 0.9), plane), r"target does not cover.*x = \(1\)"),
        (lambda: field(fd.RectangleMesh(2, 2, 1, 0.99), plane), "does not cover.*t = 1$"),
        (lambda: field(fd.UnitTriangleMesh(), plane), "target does not cover"),
        (lambda: field(fd.IntervalMesh(9, 0.9), lambda x: x), r"does not cover.*x = \(1\)"),
        (lambda: with_a_nan(field(line(20), plane)), r"target holds NaN.*around \(0\.9.*, 0\.9"),
        (lambda: fd.SpatialCoordinate(line())[0], "target holds the coordinates of a mesh"),
    ],
)
def test_bad_data(build, message):
    with pytest.raises(stc.InputError, match=message):
        solve(rod(target=build()), line(), callback=pytest.fail)
