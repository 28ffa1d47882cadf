"""Wall controls, actuators and directional sparsity, through all that users call."""

from dataclasses import replace

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from cases import assert_as_alone, checked, floats, on_ranks, once, rod, solve, values, verdicts
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter
from kinds import KINDS, WALL, bump, mesh_for, posed
from own_controls import CONTROLS, OwnControls
from problems.built_problems import MITTELMANN
from scripting import STEPS_IN_TIME
from terms import has_its_rates

import stcontrol as stc
from stcontrol.linear.low_rank import Sum
from stcontrol.mesh import slabs
from stcontrol.mesh.domain import Domain
from stcontrol.optimality import equations
from stcontrol.optimality.controls.actuators import Amplitudes
from stcontrol.optimality.controls.directional import Directional
from stcontrol.optimality.controls.wall import WallFacets
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System
from stcontrol.verification.verify import GROUPS

pytestmark = pytest.mark.slow

each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_verify_passes(kind):
    groups = GROUPS if kind in ("actuators", "space") else GROUPS[:2]
    report = checked(posed(kind), mesh_for(kind), *groups)
    assert report.passed, report
    assert report["gradient at a random control"].measured < 1e-13
    assert {"inequality on z = 0", "inequality on z > 0", "least curvature"} <= verdicts(
        report, "pass"
    )


def scaled(owner, name, factor):
    right = getattr(owner, name)
    return owner, name, lambda *arguments: factor * right(*arguments)


def no_slope_on_the_wall(k, u, p, z, q, right=equations.adjoint_form):
    return right(k, u, p, z, q) - equations.terms.wall_reaction(k.components[0], u, 1, p * q)


def thresholds_times(factor):
    right = Directional.thresholds.func
    return Directional, "thresholds", property(lambda penalty: factor * right(penalty))


GRADIENT = "derivatives", "gradient at a random control"


@pytest.mark.parametrize(
    ("kind", "fault", "group", "caught_by"),
    [
        ("wall", scaled(WallFacets, "means", 1.01), *GRADIENT),
        ("wall", (equations, "adjoint_form", no_slope_on_the_wall), *GRADIENT),
        ("actuators", scaled(Amplitudes, "means", 1.01), *GRADIENT),
        ("space", thresholds_times(1.01), "control formula", "control formula"),
        ("time", thresholds_times(0.99), "optimiser", "optimum by FISTA"),
    ],
)
def test_planted_faults_fail_it(monkeypatch, kind, fault, group, caught_by):
    monkeypatch.setattr(*fault)
    report = checked(posed(kind), mesh_for(kind), group)
    assert caught_by in verdicts(report, "FAIL"), report


@each_kind
@pytest.mark.parametrize("scheme", on_ranks(["paper", "upwind"], three=["upwind"], two=["paper"]))
def test_newtons_matrix_is_the_derivative_of_the_residual(kind, scheme):
    system = System(posed(kind), Domain.of(mesh_for(kind)), scheme)
    rng, jacobian = np.random.default_rng(system.comm.rank), Jacobian(system, {})
    at, step = (~system.pinned * rng.normal(size=system.pinned.shape) * [1, 0.03] for _ in range(2))
    system.move_to(at * [1, 0.5])
    jacobian.assemble()
    system.move_to(at)
    jacobian.assemble()
    shell = Sum.shell(jacobian.follow_sets(), jacobian.terms)
    vector, product = shell.createVecs()
    vector.array[:] = step.ravel()
    shell.mult(vector, product)
    ahead, behind = (system.move_to(at + h * step) or system.residual() for h in (1e-7, -1e-7))
    assert product.array_r == pytest.approx((ahead - behind).ravel() / 2e-7, abs=1e-7)
    assert jacobian.solve(product.array_r.reshape(-1, 2), 1e-12).values == pytest.approx(
        step, abs=1e-7
    )


@pytest.mark.parametrize(
    "kind", on_ranks(KINDS, three=["space"], two=["actuators", "wall in time"])
)
def test_a_solution_on_these_ranks(kind, folder):
    """It is that of one rank. It replays, on a finer mesh too, and it is saved and resumed."""
    problem, mesh = posed(kind), mesh_for(kind, 48)
    found = solve(problem, mesh, rtol=1e-10)
    options = {"rtol": 1e-10, "solver_parameters": {"pc_type": "lu"}}
    assert_as_alone(found, lambda: solve(problem, mesh_for(kind, 48, comm=fd.COMM_SELF), **options))
    assert 0 < found.support < 1
    # A group of two facets has all its weight in the term of low rank, which smoothers only lump.
    most = 25 if kind == "wall in time" else 8
    assert ("actuators" not in kind) < max(k.linear_iterations for k in found.history) <= most
    for control in (found.control, found.amplitudes)[: 1 + ("actuators" in kind)]:
        assert (
            fd.errornorm(found.state, stc.simulate(problem, mesh, control, progress=False)) < 1e-7
        )
    finer = stc.simulate(problem, mesh_for(kind, 60), found.control, progress=False)
    assert fd.norm(finer) == pytest.approx(fd.norm(found.state), rel=0.01)

    found.save(folder / "a.h5")
    loaded, cut = stc.load(folder / "a.h5"), found.at_time(0.43)
    assert str(loaded) == str(found) and loaded.parameters == found.parameters
    for name, value in vars(loaded.at_time(0.43)).items():
        assert np.array_equal(value, getattr(cut, name)), name
    assert np.array_equal(loaded.amplitudes, found.amplitudes) and np.array_equal(
        loaded.times, found.times
    )
    version = once(lambda: h5py.File(folder / "a.h5")["stcontrol"].attrs["format_version"])
    assert version == 1 + (problem.control is not None)

    small, options = mesh_for(kind), {"checkpoint": folder / "run.h5"}
    first, steps = solve(problem, small, **options), []
    assert solve(problem, small, callback=steps.append, **options).objective == first.objective
    assert not steps
    with pytest.raises(stc.InputError, match=r"differs in (control|sparsity)"):
        solve(replace(problem, control=None, sparsity="spacetime"), small, **options)


@pytest.mark.parametrize("kind", on_ranks(list(KINDS)[:4], two=["wall", "time"]))
def test_mu_and_adaptivity(kind):
    problem, mesh = posed(kind), mesh_for(kind)
    critical = stc.critical_mu(problem, mesh, progress=False)
    mus = critical * np.array([1.001, 0.999, 0.5, 0.4, 0.3])
    off, on, *_, last = stc.sparsity_path(problem, mesh, mus, rtol=1e-9, progress=False)
    assert off.support == 0 < on.support < last.support
    assert last.objective == pytest.approx(
        solve(replace(problem, mu=mus[-1]), mesh, rtol=1e-9).objective
    )
    adapted = stc.solve_adaptive(problem, mesh, max_vertices=1500, progress=False)
    first, *_, final = adapted.levels
    exact = solve(problem, mesh, refinements=3).objective
    assert final.vertices <= 1500 and final.estimate < first.estimate / 2
    assert abs(final.objective - exact) < abs(first.objective - exact) / 4


@pytest.mark.parametrize(
    "kind", on_ranks(["wall", "actuators", "space", "time"], three=["wall"], two=["space"])
)
def test_two_dimensions_with_files_and_pictures(kind, folder):
    problem = posed(
        kind,
        **{"bounds": (lambda x, t: -2 - t, 3)}
        | ({"mu": 0.005} if kind in ("space", "time") else {}),
    )
    found = solve(problem, mesh_for(kind, 13, 2), rtol=1e-8)
    assert_as_alone(
        found, lambda: solve(problem, mesh_for(kind, 13, 2, fd.COMM_SELF), rtol=1e-8), 1e-7
    )
    assert 0 < found.support < 1
    assert (kind != "actuators") < max(step.linear_iterations for step in found.history) <= 20
    found.save(folder / "a.h5", for_firedrake=False)
    loaded = stc.load(folder / "a.h5")
    sets = [stc.plotting.active_sets(k, 0.4).collections[0].get_array() for k in (found, loaded)]
    assert np.ma.allequal(*sets) and len(np.unique(sets[0])) > 1
    assert len(loaded.plot(folder / "a.png", times=[0.4]).axes) == 6 + (kind == "actuators")
    found.save_vtk(folder / "a.vtu")
    found.save_vtk(folder / "a.pvd", times=[0.4])
    ending = "_wall" * (kind == "wall")
    for name, expected in (
        ("a", np.concatenate(found.state.comm.allgather(values(found.control)))),
        ("a_cuts/0000", found.at_time(0.4).control),
    ):
        (written,) = meshio.read(folder / f"{name}{ending}.vtu").cell_data["control"]
        assert np.array_equal(np.sort(written[written != 0]), np.sort(expected[expected != 0]))


@pytest.mark.parametrize("name", CONTROLS[:4])
@pytest.mark.parametrize("scheme", ["consistent", "causal"])
def test_rates(name, scheme):
    case = OwnControls(1, name)
    sizes = [24, 40, 64, 100, 160]  # With so few pieces, the error depends on where the kinks fall.
    meshes = (case.mesh(n, STEPS_IN_TIME[scheme]) for n in sizes)
    errors = [case.errors(solve(case.problem(), k, scheme=scheme, rtol=1e-8)) for k in meshes]
    rates = np.polyfit(-np.log(sizes), np.log(errors), 1)[0]
    assert has_its_rates(name, scheme, rates) and max(rates) < 2.2


@pytest.mark.parametrize("name", MITTELMANN)
def test_mittelmanns_values(name):
    case = MITTELMANN[name]
    assert solve(case.problem, case.mesh()).objective == pytest.approx(case.least, rel=0.005)


def test_the_costs_of_a_wall_control_are_over_its_wall():
    problem, mesh = posed("wall", control_region=lambda x, t: t < 0.7), mesh_for("wall")
    found, (_, t) = solve(problem, mesh), fd.SpatialCoordinate(mesh)
    z, ds = found.control, fd.ds((1, 2), degree=1)
    upright = abs(fd.FacetNormal(mesh)[0])
    share = fd.max_value(fd.min_value(0.5 + (0.7 - t) / (upright * fd.FacetArea(mesh)), 1), 0)
    cost = fd.assemble((problem.rho / 2 * z**2 + problem.mu * abs(z)) * share * upright * ds)
    assert found.objective == pytest.approx(found.tracking_error**2 / 2 + cost, rel=1e-9)
    assert fd.assemble(fd.conditional(share > 0, 0, abs(z)) * ds) == 0 < cost
    (graph,) = stc.plotting.line(z, (0, 0), (0, 1)).lines
    assert np.trapezoid(graph.get_ydata(), graph.get_xdata()) == pytest.approx(
        fd.assemble(z * fd.ds(1))
    )
    functional = stc.verification.reduced_functional(problem, mesh)
    assert functional(z) == pytest.approx(
        found.objective - problem.mu * fd.assemble(abs(z) * share * upright * ds),
        rel=1e-4,
    )


def test_the_costs_of_actuators_and_their_intervals():
    problem = posed("actuators")
    found = solve(problem, mesh_for("actuators"))
    q, steps = found.amplitudes, np.diff(found.times)
    assert q.shape == (7, 3) and steps == pytest.approx(1 / 7) and (q == 0).any()
    cost = steps @ (problem.rho / 2 * q**2 + problem.mu * abs(q)).sum(axis=1)
    assert found.objective == pytest.approx(found.tracking_error**2 / 2 + cost, rel=1e-12)
    free = replace(problem, control=replace(problem.control, steps=None))
    assert solve(free, mesh_for("time")).times == pytest.approx(np.linspace(0, 1, 9) ** 1.2)
    assert len(solve(free, jitter(stc.box_mesh(20, (1,)), 20)).times) in range(17, 22)
    assert solve(rod(), mesh_for("time")).amplitudes is None


@pytest.mark.parametrize(("sparsity", "axis"), [("space", 0), ("time", 1)])
def test_whole_places_or_times_are_off(sparsity, axis):
    problem, mesh = posed(sparsity), stc.box_mesh(16, (1,))
    found, centres = solve(problem, mesh), Domain.of(mesh).centres()
    z, groups = values(found.control), (16 * centres[:, axis]).astype(int)
    # A cell whose edge along time lies in the Dirichlet wall has no effect, and so no control.
    assert set(np.bincount(groups, z != 0)) - {16} == {0, (32, 30)[axis]}
    cost = problem.mu * np.sqrt(
        np.bincount(groups, z**2) / 32
    ).sum() / 16 + problem.rho / 2 * np.mean(z**2)
    assert found.objective == pytest.approx(found.tracking_error**2 / 2 + cost, rel=1e-12)


@given(
    st.lists(st.sampled_from([0, 0.2, 0.5, 1]) | floats(0, 1), min_size=3, max_size=4), floats(0, 1)
)
def test_the_share_of_a_simplex_before_a_time(times, time):
    samples = np.random.default_rng(0).dirichlet(np.ones(len(times)), 40_000) @ times
    share = slabs._share_before(np.sort([times]), time)
    assert np.mean(samples < time - 1e-12) - 0.01 <= share <= np.mean(samples < time + 1e-12) + 0.01


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: WALL | {"control": stc.WallControl(9)}, r"no wall with marker 9.*\[1, 2\]"),
        (lambda: WALL | {"control": stc.WallControl("top")}, "no wall with marker 'top'"),
        (lambda: WALL | {"control": stc.WallControl(4)}, "end face"),
        (lambda: WALL | {"control": stc.WallControl([])}, "lists no marker"),
        (lambda: WALL | {"control": stc.WallControl(1, gain=0)}, "gain is zero"),
        (
            lambda: WALL | {"control_region": lambda x, t: abs(x[0] - 0.5) < 0.2},
            "control_region is empty",
        ),
        (lambda: {"control": stc.Actuators([])}, "no shapes"),
        (lambda: {"control": stc.Actuators(bump(0))}, "shapes must be a list"),
        (
            lambda: {"control": stc.Actuators([lambda x, t: t])},
            r"shapes\[0\] has the wrong arguments",
        ),
        (lambda: {"control": stc.Actuators([1, bump(9)])}, r"shapes\[1\] is zero"),
        (lambda: {"control": stc.Actuators([1], steps=0)}, "steps=0"),
        (lambda: {"control": stc.Actuators([1], steps=[0, 0.5])}, "steps go from t = 0 to 0.5"),
        (lambda: {"control": "wall"}, "control='wall'"),
        (lambda: {"sparsity": "x"}, "sparsity='x'"),
        (lambda: {"sparsity": "space"}, "sparsity='space' has no meaning"),
        (lambda: {"sparsity": "time"}, "sparsity='time' has no meaning"),
        (lambda: {"boundary": stc.Neumann(reaction=lambda u, x: u)}, "reaction has the wrong arg"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(rod(**changes()), jitter(stc.box_mesh(4, (1,)), 4))


def test_what_cannot_be_combined():
    problem, mesh = posed("actuators"), mesh_for("wall")
    for control, message in (
        (np.ones((3, 3)), "3 intervals"),
        (np.ones((7, 2)), r"\(intervals, 3\)"),
        (abs, "amplitudes"),
    ):
        with pytest.raises(stc.InputError, match=message):
            stc.simulate(problem, mesh, control)
    on_wall = solve(posed("wall"), mesh)
    with pytest.raises(stc.InputError, match="no WallControl"):
        stc.simulate(rod(), mesh, on_wall.control)
    with pytest.raises(stc.InputError, match="another kind of control"):
        stc.error_indicator(rod(), on_wall)
    with pytest.raises(stc.InputError, match="no schedule"):
        stc.plotting.schedule(on_wall)
    moving = stc.box_mesh(4, (1,))
    moving.coordinates.dat.data[:, 0] *= 1 + moving.coordinates.dat.data[:, 1]
    with pytest.raises(stc.InputError, match="sparsity='time' can be adapted only"):
        stc.solve_adaptive(posed("time"), moving, max_levels=2)
