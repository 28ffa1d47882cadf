"""The terms beyond the paper's: their rates and gradients, their meaning, and their errors."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import terms
import ufl
from cases import cell_means, checked, contents, rod, solve, values
from cases import run_script as run
from mesh_files import by_gmsh
from own_terms import TERMS, OwnTerms

import stcontrol as stc
from stcontrol.mesh.calculus import spatial_gradient
from stcontrol.optimality import equations
from stcontrol.optimality.costs.tracking import TerminalTracking, Tracking

EVERYTHING = OwnTerms(1, TERMS)


def line(n=8):
    return stc.box_mesh(n, (1,))


def centres(solution):
    return np.transpose(stc.mesh.domain.Domain.of(mesh_of(solution)).centres())


def mesh_of(solution):
    return solution.state.function_space().mesh()


@pytest.mark.slow
def test_all_terms_together_converge_and_verify(tmp_path):
    status, document = run(terms, tmp_path, "--d", "1", "--term", "all", "--n", "32", "64")
    assert status == 0 and len(document["results"]) == 2
    for row in document["results"]:
        assert row["gradient"] < 1e-10 and row["rates"] == pytest.approx([2, 2, 1], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "scheme", "sizes"),
    [
        (OwnTerms(1, tuple(set(TERMS) - {"terminal cost"})), "paper", (32, 64)),
        (OwnTerms(2, TERMS[:3]), "consistent", (12, 16)),
    ],
)
def test_rates_in_the_papers_scheme_and_with_a_matrix(case, scheme, sizes):
    problem = case.problem()
    coarse, fine = (case.errors(solve(problem, case.mesh(n), scheme=scheme)) for n in sizes)
    rates = np.log(np.divide(coarse, fine)) / np.log(sizes[1] / sizes[0])
    assert rates == pytest.approx([2, 2, 1], abs=0.2)


@pytest.mark.slow
def test_verify_catches_an_adjoint_that_lacks_the_new_terms(monkeypatch):
    def untransposed(f, u, p, z, q):
        (c,) = f.components
        along = (fd.dot(c.transport.velocity, spatial_gradient(w)) for w in (p, q))
        return right(f, u, p, z, q) + (next(along) * q - next(along) * p) * c.dx_data

    right = equations.adjoint_form
    for owner, name, wrong in (
        (equations, "adjoint_form", untransposed),
        (TerminalTracking, "derivative", lambda *_: ufl.Form([])),
        (Tracking, "derivative", lambda cost, u, q: u * q * cost.component.dx),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, wrong)
            report = checked(EVERYTHING.problem(), EVERYTHING.mesh(4))
        assert report["adjoint equation"].verdict == "FAIL"


@pytest.mark.slow
def test_all_terms_adapt_and_are_saved_and_drawn(tmp_path):
    problem, mesh = EVERYTHING.problem(), EVERYTHING.mesh(8)
    options = {"max_vertices": 2500, "progress": False, "checkpoint": tmp_path / "run.h5"}
    solution = stc.solve_adaptive(problem, mesh, **options)
    first, *_, last = solution.levels
    assert last.estimate / first.estimate < 1.5 * (first.vertices / last.vertices) ** 0.5
    assert EVERYTHING.errors(solution)[0] < 0.1 * EVERYTHING.errors(solve(problem, mesh))[0]
    assert stc.solve_adaptive(problem, mesh, callback=pytest.fail, **options).converged
    solution.save(tmp_path / "a.h5")
    loaded = stc.load(tmp_path / "a.h5")
    assert contents(loaded) == contents(solution)
    assert loaded.parameters["bounds"] == ("varying", "varying")
    drawn = stc.plotting.active_sets(loaded).collections[0].get_array().filled(0)
    assert tuple(np.bincount(drawn.astype(int) + 2)) == solution.history[-1].sets
    assert min(solution.history[-1].sets) > 0
    loaded.plot(tmp_path / "a.png")


def test_a_checkpoint_knows_each_new_term(tmp_path):
    problem, mesh = EVERYTHING.problem(), EVERYTHING.mesh(8)
    solve(problem, mesh, checkpoint=tmp_path / "a.h5")
    for name in ("diffusion", "velocity", "mu", "terminal_weight"):
        given = getattr(problem, name)
        if isinstance(given, fd.Function):
            other = fd.Function(given).assign(1.001 * given)
        else:
            other = 3.001 if name == "terminal_weight" else lambda x, t, f=given: 1.001 * f(x, t)
        with pytest.raises(stc.InputError, match="belongs to a different problem"):
            solve(replace(problem, **{name: other}), mesh, checkpoint=tmp_path / "a.h5")
    for name in ("control_region", "observation_region"):
        with pytest.raises(stc.InputError, match=r"differs in .*region"):
            other = replace(problem, **{name: lambda x, t: t < 0.5})
            solve(other, mesh, checkpoint=tmp_path / "a.h5")


def test_the_control_is_zero_outside_its_region_whatever_the_bounds():
    """With ρ so small the barrier path is needed, and the region cuts cells."""
    problem = rod(control_region=lambda x, t: t < 0.78, bounds=(0.5, 6), rho=1e-10, mu=1e-4)
    solution = solve(problem, fd.UnitSquareMesh(12, 12), scheme="consistent")
    z, inside = values(solution.control), centres(solution)[1] < 10 / 12
    assert any(step.kind == "barrier" for step in solution.history)
    assert np.all(z[~inside] == 0) and np.all(z[inside] >= 0.5)


def test_markers_conditions_and_masks_give_the_same_region(tmp_path):
    mesh = stc.read_mesh(by_gmsh(tmp_path / "a.msh", d=1))
    ((name, _),) = [pair for pair in stc.marker_names(mesh).cells.items() if pair[1] == 7]
    mask = stc.Sampled([True, True, False, False], [0, 1 - 1e-9, 1, 2])
    objectives = [
        solve(rod(control_region=region, observation_region=region), mesh).objective
        for region in (lambda x, t: x[0] < 1, 7, [name], {np.int64(7)}, mask)
    ]
    assert objectives == pytest.approx(5 * objectives[:1], rel=1e-12)
    with pytest.raises(stc.InputError, match=f"no cells with marker 'heater'.*7 .'{name}"):
        solve(rod(control_region="heater"), mesh)


def test_a_box_with_cell_markers_keeps_its_coarse_start():
    box = line(16)
    left = fd.conditional(fd.SpatialCoordinate(box)[0] < 0.5, 1, 0)
    mesh = fd.RelabeledMesh(
        box, [fd.Function(fd.FunctionSpace(box, "DG", 0)).interpolate(left)], [3]
    )
    steps = []
    solution = solve(rod(control_region=3), mesh, callback=steps.append)
    assert {step.vertices for step in steps} == {81, 289}
    assert np.all(values(solution.control)[centres(solution)[0] > 0.5] == 0)


def test_a_terminal_cost_alone_has_its_known_optimum():
    """For constant data and closed walls z = w / (ρ + w T) and u(T) = z T."""
    problem = stc.Problem(terminal_target=1, terminal_weight=3, rho=0.5, boundary=stc.Neumann())
    solution = solve(problem, stc.box_mesh(4, (1,), final_time=2), rtol=1e-10)
    z = 3 / (0.5 + 3 * 2)
    assert values(solution.control) == pytest.approx(z)
    assert solution.tracking_error == pytest.approx(3**0.5 * (1 - 2 * z))
    assert solution.objective == pytest.approx(1.5 * (1 - 2 * z) ** 2 + 0.5 * z**2)
    assert values(solution.target) == pytest.approx(1)
    for run_in_paper in (stc.solve, stc.verification.verify, stc.critical_mu):
        with pytest.raises(stc.InputError, match="'paper' cannot express a terminal_target"):
            run_in_paper(problem, line(), scheme="paper")


def test_mu_and_the_bounds_are_taken_at_the_centres():
    bounds = lambda x, t: -1 - t, lambda x, t: 5 * x[0]
    problem = rod(mu=lambda x, t: 0.02 * fd.max_value(t - 0.3, 0), bounds=bounds)
    solution = solve(problem, line(), scheme="consistent")
    (x, t), p = centres(solution), cell_means(solution.adjoint)
    free = -np.sign(p) * np.maximum(np.abs(p) - 0.02 * np.maximum(t - 0.3, 0), 0) / 1e-3
    assert values(solution.control) == pytest.approx(np.clip(free, -1 - t, 5 * x), abs=1e-6)
    assert np.abs(values(solution.subgradient)).max() == 1


def test_what_crosses_a_moving_wall():
    """The wall x = 1 + t/2 lets nothing through with alpha = ½. With alpha = 0 it sweeps up u."""
    for alpha, mass in ((0.5, 1), (0, 1.5)):
        walls = {1: stc.Neumann(), 2: stc.Robin(fd.Constant(alpha))}
        problem = stc.Problem(target=0, rho=1, initial=1, boundary=walls)
        state = stc.simulate(problem, EVERYTHING.mesh(8), 0, progress=False)
        assert fd.assemble(state * fd.ds(4)) == pytest.approx(mass, rel=1e-7)


def test_a_mesh_too_coarse_for_the_convection_gets_a_warning(recwarn):
    with pytest.warns(RuntimeWarning, match="too coarse for the convection.*number 2.5"):
        solve(rod(velocity=[-4], diffusion=0.1), line(8), scheme="consistent")
    solve(rod(velocity=[-4], diffusion=0.1), line(20))
    assert not [w for w in recwarn if "convection" in str(w.message)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": 0}, "diffusion=0: must be positive"),
        ({"diffusion": [1, 2]}, r"diffusion has the shape \(2,\) and must be a scalar or a d"),
        ({"diffusion": [[1, 2], [3]]}, "diffusion has rows of different lengths"),
        ({"velocity": 1}, "velocity is a scalar and must be a vector"),
        ({"velocity": (1, 2, 3, 4)}, "velocity has the shape .4,. and must be a vector of length"),
        ({"velocity": lambda x, t: t}, "velocity.* must be a vector"),
        ({"velocity": (1, np.nan)}, r"velocity\[1\]=nan"),
        ({"control_region": []}, "control_region is empty"),
        ({"control_region": 1.5}, "control_region marker=1.5"),
        ({"control_region": lambda x, t: x[0]}, "control_region.* must be a UFL condition"),
        ({"observation_region": lambda x, t: 0 < t < 1}, "(?s)observation_region.*And, Or"),
        ({"target": None}, "needs a target, a terminal_target, costs or a linear_cost"),
        ({"terminal_weight": 2}, "terminal_weight needs a terminal_target"),
        ({"terminal_target": 1, "terminal_weight": -1}, "terminal_weight=-1"),
        ({"terminal_target": lambda x, t: t}, r"wrong arguments.*terminal_target\(x\)"),
        ({"target": None, "terminal_target": 1, "observation_region": 1}, "needs a target"),
        # These need the mesh.
        ({"velocity": (1, 2)}, "velocity has the shape .2,. and must be a vector of length d = 1"),
        ({"velocity": lambda x, t: [t, x[0]]}, "must be a vector of length d = 1"),
        ({"diffusion": lambda x, t: x[0] - 0.01}, r"diffusion is not positive near x = \(0"),
        ({"diffusion": lambda x, t: fd.sqrt(t - 0.5)}, "diffusion evaluates to NaN"),
        ({"control_region": lambda x, t: t > 2}, "control_region is empty"),
        ({"observation_region": 3}, r"observation_region: .*no cells with marker 3.*are \[\]"),
        ({"bounds": (lambda x, t: t, 0.9)}, r"bounds cross near x = .*, t = 0\.9"),
        ({"mu": lambda x, t: 0.9 - t}, r"mu is negative near x = .*, t = 0\.9"),
    ],
)
def test_bad_terms(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(rod(**changes), line(), callback=pytest.fail)


@pytest.mark.parametrize(
    ("matrix", "quality"),
    [([[1, 0.5], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "positive definite")],
)
def test_bad_matrices(matrix, quality):
    with pytest.raises(stc.InputError, match=f"diffusion is not {quality}"):
        solve(rod(diffusion=matrix), stc.box_mesh(2))
