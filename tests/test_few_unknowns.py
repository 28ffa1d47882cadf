"""Amplitudes are found by quadratic programs, on all of Q or on one slab that stands for all."""

import sys
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from cases import checked, cubic, lump, on_ranks, solve
from kinds import bump, tissue

import stcontrol as stc
from stcontrol.linear import responses, slabs
from stcontrol.linear.low_rank import Direct
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.controls import joined
from stcontrol.optimality.result import values_of
from stcontrol.optimality.system import System
from stcontrol.repeated import program

SHAPES = [bump(0.2), bump(0.5), bump(0.9)]


def heated(**changes):
    """A unit body in kelvin, with a jump in its diffusion and a small ρ."""
    settings = {
        "capacity": 2.0,
        "diffusion": lambda x, t: fd.conditional(x[0] < 0.4, 0.05, 0.2),
        "reaction": lambda u: 0.5 * (u - 300),
        "initial": lambda x: 300 + x[0],
        "boundary": {1: stc.Robin(2, 2 * 295), 2: stc.Neumann()},
        "target": lambda x, t: 304 - 6 * x[0],
        "control": stc.Actuators(SHAPES, steps=4),
        "bounds": (-20, 60),
        "rho": 1e-7,
        "mu": 2e-3,
    }
    return stc.Problem(**settings | changes)


def walls(d, **own):
    return {k: own.get(f"w{k}", stc.Neumann()) for k in range(1, 2 * d + 1)}


def body(d=1, steps=8):
    return stc.cylinder_mesh(lump({1: 12, 2: 5, 3: 3}[d], d), 1, steps, progress=False)


ON_THE_WALL = stc.Actuators([1, lambda x: x[1]], steps=[0, 0.25, 0.375, 1], wall=2)
STEADY = {
    "plain": (1, {}),
    "limited": (1, {"state_bounds": (296, {"core": 303})}),
    "body": (3, {"state_bounds": (None, 302), "observation_region": "core"}),
    "budget": (1, {"budget": 5, "mu": 0, "control": stc.Actuators(SHAPES)}),
    "places": (1, {"sparsity": "space", "mu": 0.1}),
    "times": (1, {"sparsity": "time", "budget": 4}),
    "last time": (1, {"terminal_target": 310, "target": None, "rho": 1e-4}),
    "price": (1, {"control": stc.Actuators(SHAPES, 2, linear_cost=0.05), "terminal_target": 303}),
    "several": (2, {"control": [ON_THE_WALL, stc.Actuators(SHAPES, 2, bounds=(1, 9))]}),
    "value": (2, {"control": ON_THE_WALL, "boundary": walls(2, w2=stc.Dirichlet(301))}),
    "pinned": (1, {"boundary": walls(1, w1=stc.Dirichlet(305))}),
    "system": (
        1,
        {
            "components": 2,
            "controlled": [1, 0],
            "reaction": lambda u: [u[0] - u[1], 2 * (u[1] - u[0]) + (u[1] - 300)],
            "capacity": [2.0, 50.0],
            "state_bounds": [(None, 302), (None, None)],
        },
    ),
}


def posed(case):
    d, changes = STEADY[case]
    return heated(**{"boundary": walls(d, w1=stc.Robin(2, 590))} | changes), body(d)


@contextmanager
def on_all_of_q():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules["stcontrol.solve"], "solve_repeated", lambda *_, **__: None)
        yield


@pytest.fixture
def systems(monkeypatch):
    """The number of levels of each System that is built."""
    built, build = [], System.__init__

    def counted(self, *given, **options):
        build(self, *given, **options)
        built.append(len(getattr(self.domain, "levels", ())))

    monkeypatch.setattr(System, "__init__", counted)
    return built


def assert_alike(first, second, tolerance=1e-7):
    assert first.terms == pytest.approx(second.terms, rel=tolerance, abs=1e-12)
    assert first.parameters.keys() == second.parameters.keys()
    for name in "objective", "tracking_error", "support":
        assert getattr(first, name) == pytest.approx(getattr(second, name), rel=tolerance)
    domain = Domain.of(first.state.function_space().mesh())
    for a, b in zip(first.controls, second.controls, strict=True):
        assert np.array_equal(a.times, b.times) and np.array_equal(
            a._schedule.sets, b._schedule.sets
        )
        for name in (
            "state",
            "adjoint",
            "target",
            "control",
            "subgradient",
            "multiplier",
            "_jumps",
            "_observed",
        ):
            if (own := getattr(a, name)) is not None or getattr(b, name) is not None:
                values, other = own.dat.data_ro, getattr(b, name).dat.data_ro
                size = domain.largest(other - 300 * (name == "state"))
                assert domain.largest(values - other) <= 100 * tolerance * size, name


@pytest.mark.parametrize(
    "case", on_ranks(STEADY, three=["limited", "several", "system"], two=["body"])
)
def test_one_slab_gives_what_all_of_q_does_in_one_step(case, systems):
    problem, mesh = posed(case)
    found = solve(problem, mesh)
    assert systems == [2]
    with on_all_of_q():
        whole = solve(problem, mesh)
    assert systems == [2, 9] and len(found.history) == len(whole.history) == 1
    assert_alike(found, whole, 1e-5 if case == "value" else 1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"source": lambda x, t: 9 * t},
        {"boundary": {1: stc.Robin(2, lambda x, t: 590 + 9 * t), 2: stc.Neumann()}},
        {"bounds": (-20, lambda x, t: 9 * t)},
        {"target": stc.Sampled([[304, 300], [298, 301]], ([0, 2], [0, 1]))},
        {"control": stc.Actuators(SHAPES, steps=3)},
        {"control": stc.Actuators(SHAPES, gain=lambda u: 1 + (u - 300) / 50)},
    ],
)
def test_what_changes_in_time_is_solved_on_all_of_q(changes, systems):
    assert solve(heated(**changes), body()).converged and 9 in systems


@pytest.mark.ranks
def test_a_step_of_predictive_control_keeps_the_factors_but_no_stale_datum(systems):
    wanted, mesh = fd.Constant(303), body()
    problem = heated(target=lambda x, t: wanted + 0 * x[0], state_bounds=(None, 303.2))
    guess = solve(problem, mesh).shifted(0.25)
    later = problem.replace(initial=lambda x: 302 - 3 * x[0] ** 2)
    for value, built in (303, [2]), (301, [2, 9, 2]):
        wanted.assign(value)
        found = solve(later, mesh, initial_guess=guess)
        assert systems == built
        with on_all_of_q():
            assert_alike(found, solve(later, mesh))
    with pytest.raises(stc.InputError, match="initial breaks the upper"):
        solve(later.replace(initial=304), mesh, initial_guess=guess)


RAMP = {"target": lambda x, t: 300 + 8 * t - 6 * x[0], "state_bounds": (None, 305)}


def test_slabs_that_are_alike_share_their_factors_and_their_responses(monkeypatch):
    seen, solved = [], slabs.Sweeps._solved

    def watched(self, slab, right, method):
        seen.append((len(self._solvers), len(right)))
        return solved(self, slab, right, method)

    monkeypatch.setattr(slabs.Sweeps, "_solved", watched)
    problem = heated(**RAMP, control=stc.Actuators(SHAPES))
    solve(problem, body(steps=16))
    assert max(seen) == (1, len(SHAPES))
    solve(problem, body(steps=[0, 0.1, 0.2, 0.3, 0.65, 1]))
    assert max(seen) == (2, 5 * len(SHAPES))


@pytest.mark.two_ranks
def test_without_memory_it_iterates_and_sweeps_again(monkeypatch):
    problem, mesh = heated(**RAMP, boundary=walls(2)), body(2, [0, 0.1, 0.25, 0.5, 0.75, 1])
    direct = solve(problem, mesh)
    for module in slabs, responses:
        monkeypatch.setattr(module, "usable_memory", lambda _: 0)
    found = solve(problem, mesh)
    assert found.history[0].linear_iterations > 1 == direct.history[0].linear_iterations
    assert_alike(found, direct, 1e-6)


CELLS = stc.CellControl(rho=1e-2, bounds=(-3, 3))
KINDS = {
    "reaction": {"reaction": lambda u: cubic((u - 300) / 3), "state_bounds": (None, 302)},
    "laws": {"capacity": lambda u: 2 + (u - 300) / 9, "diffusion": lambda u: 0.1 + (u - 300) / 99},
    "gain": {"control": stc.Actuators(SHAPES, 3, gain=lambda u: (320 - u) / 20), "budget": 9},
    "groups": {"reaction": lambda u: cubic((u - 300) / 3), "sparsity": "space", "mu": 0.1},
    "beside cells": {"control": [stc.Actuators(SHAPES, 3), CELLS]},
    "one budget": {"control": [stc.Actuators(SHAPES, 3), CELLS], "budget": 3},
    "both, limited": {"control": [stc.Actuators(SHAPES, 3), CELLS], "state_bounds": (None, 302)},
}


@pytest.mark.parametrize("scheme", ["causal", "consistent"])
@pytest.mark.parametrize("kind", on_ranks(KINDS, three=["gain", "one budget"]))
def test_the_amplitudes_are_the_papers_projection(kind, scheme, capsys):
    problem, mesh = heated(**KINDS[kind]), body()
    found = stc.solve(problem, mesh, scheme=scheme)
    said = capsys.readouterr().out
    assert "MUMPS" not in said and "stalled" not in said
    assert len(found.history) <= 15 or len(found.controls) > 1
    system = System(problem, Domain.of(mesh), scheme)
    if system.budget:
        system.set_budget(system.budget._replace(multiplier=found.parameters["budget_multiplier"]))
    system.move_to(values_of(found, system.domain) - system.origin)
    projected = system.control.operator.tables(system.iterate.z)[0].amplitudes
    assert projected == pytest.approx(found.amplitudes, abs=1e-6)
    for kink in 0, -20, 60:
        assert np.array_equal(projected == kink, found.amplitudes == kink)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "limited", "times", "several"])
def test_verify_passes(kind):
    problem, mesh = posed(kind) if kind in STEADY else (heated(**KINDS[kind]), body())
    report = checked(problem.replace(rho=1e-4), mesh)
    assert report.passed, str(report)


@pytest.mark.parametrize("scheme", on_ranks(["causal", "consistent"], three=["causal"]))
def test_an_infeasible_linear_problem_is_known_from_its_first_program(scheme):
    """A lump of capacity 2 that gains at most 6 in a unit of time, from 300."""
    late = lambda x, t: fd.conditional(t > 0.99, 305, -np.inf)  # noqa: E731
    problem = stc.Problem(
        capacity=2,
        initial=300,
        boundary=stc.Neumann(),
        control=stc.Actuators([1], steps=4),
        bounds=(0, 6),
        rho=1e-9,
        state_bounds=(late, None),
    )
    steps = []
    with pytest.raises(
        stc.ConvergenceError, match=r"infeasible.*lower bound by 2 at x = .*t = 1"
    ) as caught:
        solve(problem, body(), scheme=scheme, callback=steps.append)
    assert len(steps) == 1 and np.all(caught.value.best.amplitudes == 6)
    assert solve(problem.replace(bounds=(0, 10.01)), body(), scheme=scheme).converged


@pytest.mark.parametrize("scheme", on_ranks(["causal", "consistent"], two=["causal"]))
def test_so_is_one_with_a_control_on_the_cells_in_a_few_steps(scheme):
    late = lambda x, t: fd.conditional(t > 0.99, 305, -np.inf)  # noqa: E731
    problem = stc.Problem(
        capacity=2, initial=300, boundary=stc.Neumann(), rho=1e-3, state_bounds=(late, None)
    )
    steps, mesh = [], body()
    with pytest.raises(stc.ConvergenceError, match=r"infeasible.*lower bound by (2|1\.9)"):
        solve(problem.replace(bounds=(0, 6)), mesh, scheme=scheme, callback=steps.append)
    assert len(steps) <= 6
    assert solve(problem.replace(bounds=(0, 10.1)), mesh, scheme=scheme).converged


def test_more_amplitudes_than_a_dense_block_takes_are_projected(monkeypatch):
    problem, mesh = heated(rho=1e-3), body()
    dense = solve(problem, mesh)
    for module in program, joined:
        monkeypatch.setattr(module, "MOST_UNKNOWNS", 11)
    found = solve(problem, body(), rtol=1e-9)
    assert len(found.history) > 1 and found.amplitudes == pytest.approx(dense.amplitudes, abs=1e-5)


def test_equal_shapes_and_more_intervals_than_steps_share_the_work_evenly():
    shape = tissue().control.shapes[1]
    problem = tissue(control=stc.Actuators([shape, shape], steps=24), rho=1e-4, mu=1e-3)
    found = solve(problem, stc.box_mesh((20, 8), (0.1,), 1800))
    assert found.amplitudes[:, 0] == pytest.approx(found.amplitudes[:, 1], abs=1e-6)
    assert found.amplitudes.max() > 1


@pytest.mark.two_ranks
def test_a_steady_control_is_a_dense_block_if_small_and_else_merged_on_coarse_levels(monkeypatch):
    problem = heated(
        control=stc.CellControl(steady=True), boundary=walls(2), rho=1e-2, diffusion=0.2
    )
    mesh = stc.cylinder_mesh(lump(16, 2), 1, 6)
    dense, widths, take = solve(problem, mesh), [], Direct.take
    monkeypatch.setattr(joined, "_CHEAP", 0)
    monkeypatch.setattr(
        Direct, "take", lambda *k: widths.append(k[2][0].weights.shape[0]) or take(*k)
    )
    found = solve(problem, stc.cylinder_mesh(lump(16, 2), 1, 6), rtol=1e-8)
    assert len(dense.history) == 1 < len(found.history)
    assert found.objective == pytest.approx(dense.objective, rel=1e-7)
    assert widths[-1] < 2 * 16**2 / 4


@pytest.mark.ranks
def test_a_measured_state_on_the_same_mesh_of_the_body_is_taken_at_its_vertices():
    base = lump(5, 2)
    space = fd.FunctionSpace(base, "P", 1)
    x = fd.SpatialCoordinate(base)
    measured = fd.Function(space).interpolate(300 + fd.sin(40 * x[0] * x[1]))
    found = solve(heated(initial=measured, boundary=walls(2)), stc.cylinder_mesh(base, 1, 4))
    assert found.state_at(0, space).dat.data_ro == pytest.approx(measured.dat.data_ro, abs=1e-9)
