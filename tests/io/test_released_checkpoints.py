"""Checkpoints of 0.2.0 and 0.3.0 after one Newton step. The same call must go on from them."""

import shutil

import firedrake as fd
import numpy as np
import pytest
from cases import bent, once, pair, rod, solve
from conftest import ROOT
from kinds import posed

import stcontrol as stc

WAVE, ZERO = rod().target, fd.Constant(0)
CALLS = {
    "kelvin": (
        rod(
            target=lambda x, t: 300 + WAVE(x, t),
            initial=300,
            boundary=stc.Robin(2, 600),
            reaction=None,
        ),
        {"scheme": "upwind"},
    ),
    "actuators": (posed("actuators"), {}),
    "wall": (posed("wall"), {"scheme": "paper"}),
    "system": (pair(), {}),
}


def step(x, t=ZERO):
    return fd.conditional(fd.And(x[0] > 0.43, t < 0.61), 2, 1) + x[0] ** 2


SAMPLES = stc.Sampled(np.arange(40) % 7 / 7, [np.linspace(0, 1, 40)])
# Their data vary within the cells, where 0.3.0 took them at a few points.
OF_0_3_0 = {
    "cells": rod(
        source=SAMPLES,
        initial=step,
        capacity=step,
        diffusion=step,
        reaction=lambda u, x, t: step(x, t) * u**3,
        boundary={1: stc.Dirichlet(step), 2: stc.Robin(step, step)},
        control=[stc.CellControl(step), stc.WallControl(2, step), stc.InitialControl()],
        mu=lambda x, t: 1e-3 * step(x, t),
        bounds=(-4, step),
        target=step,
        target_weight=step,
        observation_region=SAMPLES,
        costs=[stc.Sensors([0.3], [0, 0.2, 0.4, 0.7, 1], [1, np.nan, 2, 2, np.nan])],
    ),
    "shapes": rod(
        control=stc.Actuators([step, SAMPLES], steps=[0, 0.4, 1], gain=lambda u, x, t: step(x) + u),
        control_region=lambda x, t: x[0] < 0.8,
        bounds=(-4, step),
    ),
}
CALLS |= {name: (problem, {"scheme": "consistent"}) for name, problem in OF_0_3_0.items()}


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_it_resumes_and_another_problem_does_not(name, folder):
    (problem, options), mesh, path = CALLS[name], bent(6), folder / "run.h5"
    stem = "checkpoint_0_3_0" if name in OF_0_3_0 else "format_2_checkpoint"
    kept = ROOT / "tests" / "data" / f"{stem}_{name}.h5"
    once(lambda: shutil.copy(kept, path))
    (first,) = stc.load(path).history
    with pytest.raises(stc.InputError, match="differs in source"):
        solve(problem.replace(source=fd.Constant(1e-3)), mesh, checkpoint=path, **options)
    resumed = solve(problem, mesh, checkpoint=path, rtol=1e-8, **options)
    assert resumed.history[0] == first
    assert resumed.objective == pytest.approx(solve(problem, mesh, rtol=1e-8, **options).objective)
