"""A capacity, data by material, and laws that depend on the state."""

from types import SimpleNamespace

import firedrake as fd
import materials
import numpy as np
import pytest
from cases import (
    assert_as_alone,
    bent,
    checked,
    fully_checked,
    lump,
    on_ranks,
    pair,
    rod,
    solve,
    values,
    verdicts,
)
from kinds import mesh_for, posed
from own_laws import OwnLaws
from planted import missing_derivative_of_a_law
from problems import real_materials as real
from problems.units import Units
from scripting import SCHEMES, STEPS_IN_TIME
from terms import has_its_rates

import stcontrol as stc
from stcontrol.mesh.arrays.simplices import MarkerNames
from stcontrol.mesh.markers import set_names

pytestmark = pytest.mark.filterwarnings("ignore:.*alternates from one time step")

LAWS = {
    "capacity": lambda u: 1 + fd.exp(-(u**2)),
    "diffusion": lambda u: 1 + fd.sin(u) / 2,
    "velocity": lambda u: [fd.sin(u)],
}
WARM = rod(initial=0.3, boundary=stc.Dirichlet(0.3))


def layers(d=1, n=9, comm=fd.COMM_WORLD):
    """A cylinder that is no box, of "core" and "shell"."""
    base = lump(n, d, comm)
    is_core = fd.assemble(fd.TestFunction(space := fd.FunctionSpace(base, "DG", 0)) * fd.dx(7))
    shell = fd.Function(space)
    shell.dat.data[:] = is_core.dat.data_ro == 0
    base = fd.RelabeledMesh(base, [shell], [8])
    set_names(base, MarkerNames(cells={"core": 7, "shell": 8}))
    return stc.cylinder_mesh(base, 1, n)


def by_hand(mesh, core, shell):
    space = fd.FunctionSpace(mesh, "DG", 0)
    function = fd.Function(space)
    is_core = fd.assemble(fd.TestFunction(space) * fd.dx(7)).dat.data_ro > 0
    function.dat.data[:] = np.where(is_core, core, shell)
    return function


@pytest.mark.slow
@pytest.mark.parametrize(("d", "scheme", "sizes"), [(1, k, (32, 64)) for k in SCHEMES[:3]])
def test_all_three_laws_converge_at_the_rates(d, scheme, sizes):
    case = OwnLaws(d)
    meshes = (case.mesh(n, STEPS_IN_TIME[scheme]) for n in sizes)
    found = [solve(case.problem(), mesh, scheme=scheme, rtol=1e-9) for mesh in meshes]
    rates = np.log2(np.divide(*map(case.errors, found)))
    assert has_its_rates("all laws", scheme, rates) and max(rates) < 2.2
    assert len(found[1].history) <= 3  # The matrix is exact.


@pytest.mark.slow
@pytest.mark.two_ranks
def test_verify_passes_with_all_three_laws():
    report = fully_checked(WARM.replace(**LAWS, rho=0.01), bent(6))
    assert report.passed and "upwind" in str(report), report


@pytest.mark.slow
@pytest.mark.parametrize("law", ["capacity", "velocity", "diffusion", "start"])
def test_verify_catches_a_missing_derivative(monkeypatch, law):
    for order, caught_by in ((1, "adjoint equation"), (2, "second derivative")):
        with monkeypatch.context() as patch:
            missing_derivative_of_a_law(patch.setattr, law, order)
            report = checked(WARM.replace(**LAWS, rho=0.1), bent(4), scheme="upwind")
        assert caught_by in verdicts(report, "FAIL")
        assert order == 1 or report["adjoint equation"].verdict == "pass"


@pytest.mark.slow
def test_each_law_and_gain_of_a_system_may_depend_on_all_components():
    problem = pair(
        capacity=lambda u: [2 + fd.sin(u[1]), 1 + u[0] ** 2],
        diffusion=[lambda u: 0.5 + (u[0] + u[1]) ** 2, 0],
        velocity=[lambda u: [u[1]], None],
        control=stc.CellControl(
            lambda u: 1 + u[0] * u[1] / 4, linear_cost=lambda u: u[1] ** 2 / 100
        ),
        reaction=None,
        rho=0.1,
    )
    assert checked(problem, bent(4)).passed


CASES = {
    "laws": lambda: (WARM.replace(**LAWS), bent(12)),
    "wall": lambda: (posed("wall"), mesh_for("wall", 12)),
    "actuators": lambda: (posed("actuators"), mesh_for("actuators", 12)),
    "descent": lambda: (stc.Problem(**real.melting()), stc.box_mesh(32, (1,))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", on_ranks(CASES, three=["actuators"], two=["laws"]))
def test_a_factor_on_the_equation_changes_neither_j_nor_the_steps(name):
    (problem, mesh), rows = CASES[name](), []
    for energy in (2, 2e6):
        scaled, steps = Units((300.0,) * problem.components, 1, energy).of(problem), []
        found = solve(scaled, mesh, callback=steps.append)
        state = stc.simulate(scaled, mesh, found.control, progress=False)
        assert values(state) == pytest.approx(values(found.state), abs=1e-2)
        estimate = stc.error_indicator(scaled, found).dat.norm
        rows.append((found.objective, len(steps), found.support, estimate))
    assert rows[1] == pytest.approx(rows[0], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("d", on_ranks([1, 2], three=[1], two=[2]))
def test_a_dict_by_material_equals_a_function_on_the_cells(d):
    def solved(is_by_hand, comm=fd.COMM_WORLD):
        mesh = layers(d, 9 // d, comm)

        def datum(core, shell):
            return by_hand(mesh, core, shell) if is_by_hand else {"core": core, 8: shell}

        rate = by_hand(mesh, 3, 0) if is_by_hand else None
        problem = WARM.replace(
            capacity=datum(2, 0.5),
            diffusion=datum(0.2, 1),
            source=datum(1, -1),
            mu=datum(1e-2, 0),
            bounds=(datum(-4, 0), datum(1, 6)),
            reaction=(lambda u: rate * u**3) if is_by_hand else {7: lambda u: 3 * u**3, 8: 0},
        )
        return solve(problem, mesh, rtol=1e-10)

    found = solved(False)
    assert found.objective == pytest.approx(solved(True).objective, rel=1e-9)
    assert_as_alone(found, lambda: solved(False, fd.COMM_SELF))


@pytest.mark.slow
def test_each_material_sees_only_its_own_law_and_they_adapt_and_resume(tmp_path):
    """The core's law has no value in the shell."""
    laws = {"core": lambda u, x, t: 1 + u**2 + fd.sqrt(0.5 - x[0]), "shell": 0.2}
    problem, mesh = WARM.replace(capacity={"core": 3, "shell": 1}, diffusion=laws), layers()
    options = {"goal": "objective", "max_vertices": 1500, "progress": False}
    adapted = stc.solve_adaptive(problem, mesh, checkpoint=tmp_path / "a.h5", **options)
    coarse, fine = (solve(problem, mesh, refinements=k).objective for k in (3, 4))
    error = abs(adapted.objective - (4 * fine - coarse) / 3)
    assert error < 1e-3 * fine and error / 4 < adapted.levels[-1].estimate < 20 * error
    for name, other in (
        ("capacity", {"core": 3, "shell": 1.01}),
        ("diffusion", laws | {"shell": 0.21}),
    ):
        with pytest.raises(stc.InputError, match="belongs to a different problem"):
            changed = problem.replace(**{name: other})
            stc.solve_adaptive(changed, mesh, checkpoint=tmp_path / "a.h5", **options)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": {"core": 2}}, r"capacity: the materials \[8 \('shell'\)\] have no entry"),
        ({"source": {7: 1, 8: 1, "fat": 2}}, "source: the mesh has no cells with marker 'fat'"),
        ({"mu": {7: 1, "core": 1, 8: 2}}, r"mu: the material 7 \('core'\) is given twice"),
        ({"capacity": lambda x, t: 0.5 - t}, "capacity is not positive near x = "),
        (
            {"capacity": lambda u: 0.2 - u},
            "capacity is -0.1 at the initial value near x = .* not positive",
        ),
        (
            {"diffusion": lambda u: 0.5 - u, "boundary": stc.Dirichlet(0.7)},
            "diffusion is not positive near x = .* at u = 0.7, which is the Dirichlet",
        ),
    ],
)
def test_what_is_wrong_on_the_mesh_is_named(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(WARM.replace(**changes), layers())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rod(capacity=0), "capacity"),
        (lambda: rod(capacity={"fat": -1}), r"capacity\['fat'\]"),
        (lambda: rod(diffusion={}), "diffusion is an empty dict"),
        (lambda: rod(diffusion=lambda x: x[0]), "A function of one argument takes u"),
        (lambda: rod(velocity=lambda u: u), "must be a vector"),
        (lambda: rod(reaction={1: lambda u, v: u}), r"reaction\[1\] has the wrong arguments"),
        (lambda: stc.Robin({1: 2}), "only a datum of the cells"),
        (lambda: pair(velocity=[None, lambda u: [u[0]]]), r"needs diffusion\[1\] > 0"),
    ],
)
def test_what_is_wrong_in_the_problem_is_named(build, message):
    with pytest.raises(stc.InputError, match=message):
        build()


def up_to(limit, target):
    """A rod near 300 K whose diffusion ends at the limit."""
    limit, target = fd.Constant(limit), fd.Constant(target)
    return stc.Problem(
        diffusion=lambda u: (limit - u) / 10,
        initial=300,
        boundary=stc.Dirichlet(300),
        target=lambda x, t: 300 + (target - 300) * t * fd.sin(fd.pi * x[0]),
        rho=1e-3,
    )


@pytest.mark.two_ranks
def test_a_state_beyond_a_laws_range_is_an_error_that_says_where():
    with pytest.raises(
        stc.ConvergenceError, match=r"diffusion is not positive near x = .* u = 305"
    ) as raised:
        solve(up_to(305, 330), bent(12))
    assert not raised.value.solution.converged and len(raised.value.solution.history) < 60


def test_a_step_beyond_that_range_is_shortened():
    """The first step sees little diffusion, and so much heat for its control."""
    problem = up_to(305, 304.5).replace(bounds=(-10, 10))
    found = solve(problem, bent(12))
    assert found.converged and 303 < values(found.state).max() < 305


def test_latent_heat_is_paid_for_at_the_first_time_too():
    """Else the weak initial value jumps over the peak, and J is 4.4."""
    wide = real.melting() | {"capacity": lambda u: 2 * (1 + 19 * fd.exp(-(((u - 300) / 4) ** 2)))}
    problem, mesh = stc.Problem(**wide), stc.box_mesh(16, (1,))
    jumped = solve(problem.replace(capacity=2), mesh)
    found = solve(problem, stc.box_mesh(48, (1,)), initial_guess=jumped)
    assert found.objective == pytest.approx(13.58, rel=5e-3)


def test_a_peak_that_the_mesh_misses_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="too coarse for the capacity"):
        solve(stc.Problem(**real.melting()), stc.box_mesh(10, (1,)), scheme="consistent")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "n", "cells"),
    [(real.shock, 200, 500), (real.melting, 48, 100), (real.softening, 48, 100)],
)
def test_a_time_stepper_confirms_j(data, n, cells):
    found, steps, objective = materials.replayed(data, n, cells)
    assert found.objective == pytest.approx(objective, rel=0.03) and steps <= 30


def test_burgers():
    found = solve(real.burgers(), stc.box_mesh((100, 50), (1,), 1.58))
    assert found.objective == pytest.approx(real.BURGERS_J, abs=2e-6)
    assert materials.state_error(64) / materials.state_error(128) == pytest.approx(4, rel=0.1)


def test_marching_finds_the_state_of_a_front_with_laws():
    """The front of c = 2 and κ = 1 runs at half of the speed √2 (½ − ¼)."""

    def front(x, t):
        return 1 / (1 + fd.exp((x[0] - 8 - t * 2**0.5 / 8) / 2**0.5))

    problem = stc.Problem(
        capacity=lambda u: 2 + fd.Constant(0) * u,
        reaction=lambda u: u * (u - 0.25) * (u - 1),
        initial=lambda x: front(x, 0),
        boundary=stc.Neumann(),
        target=0,
        rho=1,
    )
    mesh = stc.box_mesh((60, 40), (25,), 50)
    *x, t = fd.SpatialCoordinate(mesh)
    exact = fd.Function(fd.FunctionSpace(mesh, "P", 1)).interpolate(front(x, t))
    assert values(stc.simulate(problem, mesh, 0, progress=False)) == pytest.approx(
        values(exact), abs=0.02
    )


def test_tissue(monkeypatch):
    pytest.importorskip("gmsh")
    monkeypatch.setattr(stc.confirmation, "_doubt_of_the_schedule", lambda *_: None)  # It is slow.
    found = solve(real.tissue(), real.tissue_mesh(0.02, 20), scheme="consistent")
    assert 0.85 < found.objective / real.TISSUE_J < 1  # This mesh lacks 7 % of the tumour.
    assert found.amplitudes[[0, 10]] == pytest.approx(np.array([[6.74, 10], [0, 4.27]]), rel=0.15)


def test_a_cylinder_keeps_the_names_of_netgen_and_of_a_parent():
    base = fd.UnitSquareMesh(2, 2)
    regions = ["steel"], ["cold", "cold", "default", "hot"]
    base.netgen_mesh = SimpleNamespace(GetRegionNames=lambda codim: regions[codim])
    names = stc.marker_names(mesh := stc.cylinder_mesh(base, 3, 2))
    areas = {name: fd.assemble(1 * fd.ds(k, domain=mesh)) for name, k in names.facets.items()}
    assert areas == pytest.approx({"cold": 6, "hot": 3})
    assert fd.assemble(1 * fd.dx(names.cells["steel"], domain=mesh)) == pytest.approx(3)
    part = fd.Submesh(lump(3, 2), 2, 7)
    assert stc.marker_names(stc.cylinder_mesh(part, 1, 2)).cells == {"core": 7}
