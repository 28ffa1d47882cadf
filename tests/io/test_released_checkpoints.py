"""Checkpoints that version 0.2.0 left after one Newton step. The same call must go on from them."""

import shutil

import firedrake as fd
import pytest
from cases import bent, once, pair, rod, solve
from conftest import ROOT
from kinds import posed

import stcontrol as stc

WAVE = rod().target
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


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_it_resumes_and_another_problem_does_not(name, folder):
    (problem, options), mesh, path = CALLS[name], bent(6), folder / "run.h5"
    kept = ROOT / "tests" / "data" / f"format_2_checkpoint_{name}.h5"
    once(lambda: shutil.copy(kept, path))
    (first,) = stc.load(path).history
    with pytest.raises(stc.InputError, match="differs in source"):
        solve(problem.replace(source=fd.Constant(1e-3)), mesh, checkpoint=path, **options)
    resumed = solve(problem, mesh, checkpoint=path, rtol=1e-8, **options)
    assert resumed.history[0] == first
    assert resumed.objective == pytest.approx(solve(problem, mesh, rtol=1e-8, **options).objective)
