"""The law that an offset in u changes nothing, and walls that are far stiffer than the body."""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from cases import bent, checked, on_ranks, pair, rod, solve, values
from fronts import SCHLOEGL
from kinds import mesh_for, posed
from problems.units import Units

import stcontrol as stc

pytestmark = pytest.mark.filterwarnings("ignore:.*alternates from one time step")


def front():
    case = replace(SCHLOEGL, lengths=(25,), duration=16, steps=(36, 20)).case()
    return case.problem, case.mesh


CASES = {
    "cells": lambda: (rod(initial=0.3, boundary=stc.Dirichlet(0.3)), bent(12)),
    "wall": lambda: (posed("wall"), mesh_for("wall", 12)),
    "actuators": lambda: (posed("actuators"), mesh_for("actuators", 12)),
    "space": lambda: (posed("space"), mesh_for("space", 12)),
    "time": lambda: (posed("time"), mesh_for("time", 12)),
    "system": lambda: (pair(), bent(12)),
    "front": front,
}


def shifts(count):
    """No zero, the largest that the law covers with the signal of a millikelvin, and another."""
    fixed = Units((0.0,) * count), Units((100.0, -30.0)[:count], 1e-3)
    return [*fixed, Units.drawn(1, (1,) * count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        pytest.param("cells", "auto", marks=pytest.mark.ranks),
        ("cells", "paper"),
        pytest.param("wall", "paper", marks=pytest.mark.two_ranks),
        ("actuators", "auto"),
        ("space", "consistent"),
        ("time", "upwind"),
        pytest.param("system", "auto", marks=pytest.mark.two_ranks),
        ("front", "auto"),
    ],
)
def test_a_shift_keeps_j_and_the_steps(name, scheme):
    (problem, mesh), options, rows = CASES[name](), {"scheme": scheme, "progress": False}, []
    for units in shifts(problem.components):
        shifted, steps = units.of(problem), []
        found = stc.solve(shifted, mesh, callback=steps.append, **options)
        replayed = stc.simulate(shifted, mesh, found.control, **options)
        critical = stc.critical_mu(shifted, mesh, **options)
        signals = ((values(k) - units.zeros) / units.unit for k in (found.state, replayed))
        rows.append((found.objective / units.unit**2, len(steps), critical / units.unit, *signals))
    objective, count, critical, state, replayed = rows[0]
    for row in rows[1:]:
        assert row[0] == pytest.approx(objective, rel=1e-4) and abs(row[1] - count) <= 2
        assert row[2] == pytest.approx(critical, rel=1e-4)
        assert row[3] == pytest.approx(state, abs=1e-3)
        assert row[4] == pytest.approx(replayed, abs=1e-3)


def two_materials(x, t):
    """The steady state of a rod whose right half conducts four times as well."""
    return fd.min_value(4 * x[0], 1.5 + x[0])


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("profile", "rate", "ratio"),
    [(lambda x, t: 3 + x[0], 0, 1), (lambda x, t: x[0] - 2 * t, -2, 1), (two_materials, 0, 4)],
    ids=["gradient", "ramp", "two materials"],
)
def test_an_offset_may_vary(profile, rate, ratio):
    mesh, wave, ratio = mesh_for("time", 12), rod().target, fd.Constant(ratio)
    if profile is two_materials:  # Its kink must lie on the mesh.
        mesh = stc.box_mesh(12, (1,))

    def solved(size):
        def offset(x, t, size=fd.Constant(size)):  # noqa: B008
            return size * profile(x, t)

        problem = rod(
            diffusion=lambda x, t: fd.conditional(x[0] < 0.5, 1, ratio),
            target=lambda x, t: offset(x, t) + wave(x, t),
            initial=lambda x: offset(x, 0),
            boundary=stc.Dirichlet(offset),
            source=size * rate,
            reaction=lambda u, x, t: (u - offset(x, t)) ** 3,
        )
        return solve(problem, mesh)

    plain, shifted = solved(0), solved(1e5)
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-4)
    assert abs(len(shifted.history) - len(plain.history)) <= 2


def test_verify_and_the_estimates_do_not_see_it():
    (problem, mesh), (plain, kelvin, *_) = CASES["cells"](), shifts(1)
    report = checked(kelvin.of(problem), mesh, "control formula")
    assert report.passed, report
    first, second = (
        stc.solve_adaptive(k.of(problem), mesh, max_levels=3, rtol=1e-7, progress=False).levels
        for k in (plain, kelvin)
    )
    assert [k.vertices for k in second] == [k.vertices for k in first]
    assert second[-1].estimate == pytest.approx(kelvin.unit * first[-1].estimate, rel=1e-3)


def test_a_signal_that_double_precision_cannot_hold_comes_with_a_warning():
    problem, mesh = CASES["cells"]()
    with pytest.warns(RuntimeWarning, match="Double precision cannot hold the signal"):
        solve(Units((300.0,), 1e-11).of(problem), mesh)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = solve(Units((300.0,), 1e-7).of(problem), mesh)
    assert found.objective == pytest.approx(1e-14 * solve(problem, mesh).objective, rel=1e-4)


@pytest.mark.parametrize("zero", on_ranks([0, 293.15], two=[293.15]))
def test_a_stiff_wall_takes_a_few_steps(zero):
    def solved(alpha):
        problem = stc.Problem(
            target=lambda x, t: fd.Constant(zero) + x[0] * fd.sin(fd.pi * t),
            initial=zero,
            control=stc.WallControl(2, gain=alpha),
            boundary={1: stc.Dirichlet(zero), 2: stc.Robin(alpha, alpha * zero)},
            rho=1e-3,
            mu=1e-3,
            bounds=(0, 0.8),
        )
        return solve(problem, mesh_for("time", 40))

    solutions = [solved(10.0**k) for k in (6, 8, 10, 12)]
    assert all(len(k.history) <= len(solved(1e4).history) < 20 for k in solutions)
    assert np.ptp([k.objective for k in solutions]) < 1e-4 * solutions[0].objective
