"""The scheme "upwind": its layers, its transpose and its arrays."""

import firedrake as fd
import numpy as np
import pytest
from cases import checked, rod, solve
from fast_paths import distance
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.controls.forms import force
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System


def stream(**changes):
    settings = {"velocity": (1.5,), "diffusion": 1e-3, "boundary": stc.Dirichlet(0.5)}
    return rod(**settings | {"initial": 0.5, "source": 1} | changes)


def test_a_layer_at_the_outflow_spreads_no_wiggles():
    """Away from that wall u − ½ is min(t, x/β)."""
    problem, mesh = stream(reaction=lambda u: fd.Constant(0) * u), stc.box_mesh((24, 36), (1,))
    x, t = mesh.coordinates.dat.data_ro.T
    with pytest.warns(RuntimeWarning, match="scheme='upwind'"):
        plain = stc.simulate(problem, mesh, 0, scheme="consistent", progress=False)
    stable = stc.simulate(problem, mesh, 0, scheme="upwind", progress=False)
    errors = [
        np.abs(k.dat.data_ro - 0.5 - np.minimum(t, x / 1.5))[x < 0.9] for k in (plain, stable)
    ]
    assert errors[0].max() > 0.2 and errors[1].max() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_adjoint_is_the_transpose():
    mesh = jitter(stc.box_mesh(8, (1,)), 8)
    report = checked(stream(), mesh, "derivatives", "control formula", scheme="upwind")
    assert report.passed and report["second derivative"].measured < 1e-12, report


@pytest.mark.ranks
def test_the_controls_arrays_are_its_forms():
    system = System(stream(), Domain.of(jitter(stc.box_mesh(6, (1,)), 6)), "upwind")
    random, operator = np.random.default_rng(system.comm.rank), system.control.operator
    system.move_to(random.normal(size=system.pinned.shape) * [1, 0.01])
    at, p = system.iterate, system.at.adjoint
    for fast, form in (
        (
            operator.load(at.z),
            force(operator, system.at.state, system.z, fd.TestFunction(system.domain.p1)),
        ),
        (
            at.p_mean * operator.measures,
            force(operator, system.at.state, fd.TestFunction(operator.spaces[0]), p),
        ),
    ):
        assert fast == pytest.approx(fd.assemble(form).dat.data_ro, abs=1e-14)
    jacobian = Jacobian(system, {})
    jacobian.assemble()
    system.hold(at.control._replace(slope=random.integers(2, size=len(at.z)) / system.problem.rho))
    assert distance(jacobian.follow_sets(), Jacobian(system, {}).assemble()) < 1e-13


@pytest.mark.ranks
def test_it_adapts_saves_and_replays(folder):
    mesh, options = stc.box_mesh(8, (1,)), {"scheme": "upwind", "rtol": 1e-10}
    assert solve(stream(), mesh, **options).objective == pytest.approx(0.05944808, rel=1e-6)
    found = stc.solve_adaptive(stream(), mesh, max_levels=2, progress=False, **options)
    found.save(folder / "upwind.h5")
    assert stc.load(folder / "upwind.h5").scheme == "upwind"
    adapted = found.state.function_space().mesh()
    state = stc.simulate(stream(), adapted, found.control, progress=False, **options)
    assert state.dat.data_ro == pytest.approx(found.state.dat.data_ro, abs=1e-7)
