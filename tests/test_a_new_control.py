"""A test of the design: a new kind of control is this one file, which the package does not know."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest
from cases import bent, rod, solve

import stcontrol as stc
from stcontrol.optimality.controls.cells import cells_for
from stcontrol.optimality.controls.operator import Operator, operator_of
from stcontrol.problem.controls import ControlKind


@dataclass(frozen=True)
class Waves(ControlKind):
    """The force Σ zⱼ sin(πx) cos(jπt) for j below `count`. The control is the numbers zⱼ."""

    name = "waves"
    count: int


@operator_of.register(Waves)
class Modes(Operator):
    def __init__(self, waves, component):
        self.cells = cells_for(component)
        self.domain = component.domain
        self.space = self.cells.space
        x, t = self.domain.centres().T
        self.modes = np.sin(np.pi * x) * np.cos(np.pi * np.outer(range(waves.count), t))
        self.measures = np.ones(0 if self.domain.comm.rank else waves.count)
        self.force = self.domain.comm.allreduce(np.sum(np.abs(self.modes) * self.cells.measures))

    def write(self, z, nodal):
        nodal[:] = self.table(z)[0] @ self.modes

    def form(self, z, v):
        return self.cells.form(z, v)

    def load(self, z):
        return self.cells.load(self.table(z)[0] @ self.modes)

    def means(self, p):
        sums = self.domain.comm.allreduce(self.modes @ (self.cells.means(p) * self.cells.measures))
        return sums[: len(self.measures)]

    def centres(self):
        return np.linspace(self.domain.lower, self.domain.upper, len(self.measures))


PROBLEM = rod(initial=0.3, boundary=stc.Dirichlet(0.3), control=Waves(8), rho=1e-4, mu=1e-3)


def test_it_passes_verify():
    report = stc.verification.verify(PROBLEM, bent(), progress=False)
    assert report.passed and report["gradient at a random control"].measured < 1e-13, report


def test_a_fault_in_it_does_not(monkeypatch):
    monkeypatch.setattr(Modes, "means", lambda *given, right=Modes.means: 1.01 * right(*given))
    report = stc.verification.verify(PROBLEM, bent(), progress=False)
    assert report["gradient at a random control"].verdict == "FAIL"


@pytest.mark.ranks
def test_it_is_solved_by_the_multigrid_and_saved(folder):
    mesh = bent(48)
    found = solve(PROBLEM, mesh, rtol=1e-9)
    alone = solve(PROBLEM, bent(48, fd.COMM_SELF), rtol=1e-9, solver_parameters={"pc_type": "lu"})
    assert found.objective == pytest.approx(alone.objective) and 0 < found.support < 1
    replayed = stc.simulate(PROBLEM.replace(control=None), mesh, found.control, progress=False)
    assert fd.errornorm(found.state, replayed) < 1e-7
    found.save(folder / "a.h5")
    assert stc.load(folder / "a.h5").parameters["control"] == "waves"


def test_what_it_does_not_offer_is_refused_by_name():
    for changes, name in ({"sparsity": "time"}, "sparsity"), ({"mu": lambda x, t: t}, "a mu that"):
        with pytest.raises(stc.InputError, match=f"{name}.* has no meaning for this kind"):
            solve(PROBLEM.replace(**changes), bent())
