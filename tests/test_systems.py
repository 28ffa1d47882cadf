"""Problems with several components."""

from dataclasses import replace

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from cases import (
    assert_as_alone,
    bent,
    checked,
    cubic,
    on_ranks,
    once,
    pair,
    rod,
    solve,
    values,
    verdicts,
)
from jitter import jitter
from own_controls import OwnControls
from problems.built_problems import PULSE
from scripting import STEPS_IN_TIME
from terms import has_its_rates

import stcontrol as stc
from stcontrol.mesh import capacity
from stcontrol.optimality import equations
from stcontrol.optimality.coefficients import Coefficients
from stcontrol.verification.verify import GROUPS

WAVE = rod().target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "unit", "groups"), [("consistent", 1e-5, GROUPS), ("paper", 1, GROUPS[:1])]
)
def test_verify_passes(scheme, unit, groups):
    report = checked(pair(unit), bent(6), *groups, scheme=scheme)
    assert report.passed and report["gradient at a random control"].measured < 1e-13, report


def test_a_missing_transpose_fails_verify(monkeypatch):
    def untransposed(k, u, p, z, q):
        with monkeypatch.context() as patch:
            found = reaction(k, u)
            swapped = found._replace(jacobian=list(map(list, zip(*found.jacobian, strict=True))))
            patch.setattr(Coefficients, "reaction", lambda *_: swapped)
            return right(k, u, p, z, q)

    right, reaction = equations.adjoint_form, Coefficients.reaction
    monkeypatch.setattr(equations, "adjoint_form", untransposed)
    report = checked(pair(rho=0.1), bent(4), scheme="consistent")
    assert {"adjoint equation", "gradient at a random control"} <= verdicts(report, "FAIL")


@pytest.mark.parametrize("scheme", ["consistent", "upwind"])
def test_components_that_do_not_act_on_a_scalar_problem_leave_it_alone(scheme):
    three = {
        "components": 3,
        "controlled": [1],
        "reaction": lambda u: [u[0] - u[1] ** 2, cubic(u[1]), u[2] * u[0]],
        "target": [None, WAVE, None],
        "initial": [100, 0, 1e-3],
        "diffusion": [0, 1, 3],
    }
    alone, beside = (solve(k, bent(24), scheme=scheme, rtol=1e-11) for k in (rod(), rod(**three)))
    assert beside.objective == pytest.approx(alone.objective, rel=1e-9)
    assert beside.state.ufl_shape == (3,) and beside.control.ufl_shape == ()


def test_one_component_is_the_scalar_problem():
    listed = rod(components=1, reaction=lambda u: [cubic(u[0])], target=[WAVE], bounds=[(-4, 6)])
    assert solve(listed, bent()).objective == pytest.approx(
        solve(rod(), bent()).objective, rel=1e-12
    )


@pytest.mark.ranks
def test_units_change_neither_the_result_nor_the_work():
    found = [solve(pair(unit), bent(48)) for unit in (1, 2**-30, 1e7)]
    assert [k.objective for k in found] == pytest.approx([found[0].objective] * 3, rel=1e-6)
    steps = [[step.linear_iterations for step in k.history] for k in found]
    assert steps[0] == steps[1] and abs(len(steps[2]) - len(steps[0])) <= 1 and max(steps[2]) <= 20
    assert values(found[1].state) * [1, 2**30] == pytest.approx(values(found[0].state), abs=1e-8)


@pytest.mark.slow
def test_the_pulse_has_its_known_values():
    problem, mesh = PULSE.problem, PULSE.mesh(0.75)
    found, free = solve(problem, mesh), stc.simulate(problem, mesh, 0, progress=False)
    assert found.objective == pytest.approx(PULSE.least, rel=0.01)
    assert fd.assemble((free[0] - found.target[0]) ** 2 / 2 * fd.dx) == pytest.approx(
        PULSE.free, rel=0.01
    )
    assert max(step.linear_iterations for step in found.history) <= 20
    assert f"on {mesh.coordinates.function_space().dim() // 2:,} vertices" in str(found)
    v = values(free)[:, 1]
    assert v.min(initial=0) > -1e-4  # It has no wiggles.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["system", "system with an ODE"])
@pytest.mark.parametrize("scheme", ["consistent", "causal"])
def test_rates(name, scheme):
    case = OwnControls(1, name)
    meshes = (case.mesh(n, STEPS_IN_TIME[scheme]) for n in (64, 128))
    coarse, fine = (case.errors(solve(case.problem(), k, scheme=scheme, rtol=1e-8)) for k in meshes)
    rates = np.log2(np.divide(coarse, fine))
    assert has_its_rates(name, scheme, rates if scheme == "causal" else rates - 0.1)


def test_a_component_without_diffusion_is_carried_in_through_its_wall():
    def exact(x, t):
        return fd.sin(3 * (x[0] - t))

    changes = {"diffusion": [1, 0], "velocity": [None, [1]], "initial": [0, lambda x: exact(x, 0)]}
    problem = stc.Problem(components=2, target=0, rho=1, boundary=stc.Dirichlet(exact), **changes)

    def error(n, scheme):
        x, t = fd.SpatialCoordinate(mesh := stc.box_mesh(n, (1,)))
        state = stc.simulate(problem, mesh, 0, scheme=scheme, progress=False)
        return fd.norm(state[1] - exact([x], t))

    assert error(16, "consistent") < 6e-3 and error(32, "consistent") < 1.5e-3
    assert error(64, "causal") < 0.55 * error(32, "causal") < 0.03  # To keep the range costs order.
    with pytest.raises(stc.InputError, match="component 1: boundary: the flow enters"):
        solve(replace(problem, boundary=stc.Neumann()), stc.box_mesh(32, (1,)))


CONTROLS = {
    "cells": {},
    "wall": {
        "control": stc.WallControl([1, 2]),
        "boundary": stc.Robin(1, 1),
        "diffusion": [0.5, 0.1],
    },
    "actuators": {"control": stc.Actuators([1, lambda x: x[0] ** 2]), "sparsity": "time"},
    "space": {"sparsity": "space", "mu": [0.02, 2e-3]},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", on_ranks(CONTROLS, two=["wall"]))
def test_all_else_works_on_a_system(kind, folder):
    def build(n, comm=fd.COMM_WORLD):
        if kind == "space":
            return stc.cylinder_mesh(
                fd.UnitIntervalMesh(n, comm=comm), 1, np.linspace(0, 1, n) ** 1.2
            )
        return bent(n, comm)

    problem, mesh = pair(100, **CONTROLS[kind]), build(48)
    found = solve(problem, mesh, rtol=1e-9)
    assert_as_alone(found, lambda: solve(problem, build(48, fd.COMM_SELF), rtol=1e-9), 1e-8)
    assert 0 < found.support < 1
    assert found.control.ufl_shape == found.adjoint.ufl_shape == (2,)
    replayed = stc.simulate(
        problem, mesh, found.amplitudes if kind == "actuators" else found.control, progress=False
    )
    assert values(replayed) / [1, 100] == pytest.approx(values(found.state) / [1, 100], abs=1e-6)

    found.save(folder / "a.h5")
    loaded, cut = stc.load(folder / "a.h5"), found.at_time(0.43)
    assert loaded.parameters == found.parameters and cut.state.shape == (len(cut.points), 2)
    for name, value in vars(loaded.at_time(0.43)).items():
        assert np.array_equal(value, getattr(cut, name)), name
    assert once(lambda: h5py.File(folder / "a.h5")["stcontrol"].attrs["format_version"]) == 2
    assert not solve(problem, mesh, initial_guess=loaded).history
    loaded.save_vtk(folder / "a.vtu")
    assert meshio.read(folder / "a.vtu").point_data["state"].shape[1] == 2
    titles = [ax.get_title() for ax in loaded.plot(folder / "a.png", component=1).axes]
    assert titles[:2] == ["state[1]", "control[0]"]
    stc.plotting.active_sets(loaded, component=0)

    small, options = (
        build(8),
        {"max_vertices": 600, "progress": False, "checkpoint": folder / "run.h5"},
    )
    first, *_, last = stc.solve_adaptive(problem, small, **options).levels
    assert last.estimate < first.estimate / 1.5
    assert stc.solve_adaptive(problem, small, **options).objective == pytest.approx(last.objective)
    critical = stc.critical_mu(problem, small, progress=False)
    off, on = stc.sparsity_path(problem, small, [1.001 * critical, 0.99 * critical], progress=False)
    assert off.support == 0 < on.support


def test_vector_data_are_shared_out():
    mesh, grid = bent(), np.linspace(0, 1, 3)
    expected = solve(pair(), mesh)
    for initial in (lambda x: [0.3, x[0]], stc.Sampled(np.column_stack([[0.3] * 3, grid]), [grid])):
        assert solve(pair(initial=initial), mesh).objective == pytest.approx(expected.objective)
    followed = solve(pair(target=expected.state), mesh, scheme="consistent")
    assert values(followed.target) == pytest.approx(values(expected.state))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": [1, 0, 1]}, "diffusion has 3 entries.*components=2"),
        ({"initial": [1]}, "initial has 1 entries"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 entries"),
        ({"boundary": [stc.Neumann()] * 3}, "boundary has 3 entries"),
        ({"boundary": [None, None]}, r"boundary\[0\] is None"),
        ({"source": lambda x, t: [1, 2, 3]}, "source returns 3 entries"),
        ({"source": [0, "a"]}, r"source\[1\]: expected a number"),
        ({"diffusion": [1, -1]}, r"diffusion\[1\]=-1: must be positive"),
        ({"reaction": lambda u: [u[0]]}, "reaction returns 1 entries"),
        ({"reaction": lambda u: u[0]}, "reaction returns no list"),
        ({"reaction": lambda u: [u[0], u[2]]}, "u has an entry for each"),
        ({"controlled": [2]}, r"controlled=\[2\].*out of range"),
        ({"controlled": [-1]}, "controlled=-1"),
        ({"controlled": []}, "controlled is empty"),
        ({"controlled": [0, 0]}, "twice"),
        ({"components": 0}, "components=0"),
        ({"target": [None, None]}, "target.*no component is observed"),
        ({"source": [0, lambda x, t: fd.sqrt(t - 0.5)]}, r"source\[1\] evaluates to NaN"),
        (CONTROLS["wall"] | {"diffusion": [1, 0]}, "component 1: WallControl.*without diffusion"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(pair(**changes), bent(2))


def test_a_component_must_be_named_and_counts_in_memory(monkeypatch):
    found = solve(pair(), mesh := jitter(stc.box_mesh(4, (1,)), 4))
    for call, message in (
        (lambda: stc.plotting.cut(found.state), "has 2 components. Choose one with component="),
        (lambda: found.plot(component=2), "component=2 is out of range"),
        (lambda: solve(rod(), mesh, initial_guess=found), "initial_guess has 2 component"),
    ):
        with pytest.raises(stc.InputError, match=message):
            call()
    monkeypatch.setattr(capacity, "_available_memory", lambda comm: 32 * 1000)
    stc.box_mesh(4, (1,))
    with pytest.raises(stc.InputError, match="with components=2 needs at least"):
        solve(pair(), mesh)
