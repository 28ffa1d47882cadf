"""Bad input gets an InputError that names the argument and the cause, before any Newton step."""

import copy
import math

import firedrake as fd
import numpy as np
import pytest
from cases import rod, solve, unmarked

import stcontrol as stc
from stcontrol import Dirichlet, InputError, Neumann, Robin

NAN = math.nan


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rho": 0}, "rho=0: must be positive"),
        ({"rho": -1e-3}, "rho=-0.001: must be positive"),
        ({"rho": NAN}, "rho.*NaN"),
        ({"rho": math.inf}, "rho.*finite"),
        ({"rho": 10**400}, "rho.*too large"),
        ({"rho": "1"}, "rho.*real number"),
        ({"rho": True}, "rho.*real number"),
        ({"mu": -1}, "mu=-1: must not be negative"),
        ({"mu": np.float32(NAN)}, "mu.*NaN"),
        ({"bounds": (20, -10)}, r"bounds=\(20, -10\): the lower bound exceeds the upper"),
        ({"bounds": (NAN, 1)}, r"bounds\[0\].*NaN"),
        ({"bounds": (math.inf, None)}, "bounds.*no finite value"),
        ({"bounds": 3}, "bounds.*pair"),
        ({"bounds": (1, 2, 3)}, "bounds.*pair"),
        ({"target": NAN}, "target.*NaN"),
        ({"target": "x"}, "target: expected a number or a function"),
        ({"target": np.zeros(3)}, "target: expected a number or a function"),
        ({"target": lambda x, t: np.exp(x[0])}, "(?s)target.*not those of numpy or math"),
        ({"target": lambda x, t: np.maximum(t, 0.5)}, "(?s)target.*numpy"),
        ({"target": lambda x, t: math.sin(t)}, "(?s)target.*not those of numpy or math"),
        ({"target": lambda x, t: math.exp(-(x[0] ** 2))}, "(?s)target.*numpy or math"),
        ({"target": lambda x, t: 1 if t > 0.5 else 0}, "(?s)target.*Python's if"),
        ({"target": lambda x, t: t > 0.5}, "target.*condition"),
        ({"target": lambda x, t: x}, "target.*must be a scalar"),
        ({"target": lambda x, t: None}, "target.*NoneType"),
        ({"target": lambda x, t: x[3]}, "(?s)target.*spatial coordinates alone"),
        ({"target": lambda x, t: NAN * t}, "target.*NaN"),
        ({"target": lambda x, t: 1j * t}, "target.*complex"),
        ({"target": lambda x: x[0]}, r"target has the wrong arguments.*target\(x, t\)"),
        ({"source": lambda x, y, t: t}, r"source has the wrong arguments.*source\(x, t\)"),
        ({"initial": lambda x, t: t}, r"initial has the wrong arguments.*initial\(x\)"),
        ({"reaction": lambda u, t: u}, r"reaction has the wrong arguments.*reaction\(u\)"),
        ({"reaction": np.exp}, "(?s)reaction.*numpy"),
        ({"reaction": math.exp}, "(?s)reaction.*math"),
        ({"boundary": "neumann"}, "boundary.*expected Dirichlet"),
        ({"boundary": Neumann}, "boundary.*expected Dirichlet"),
        ({"boundary": {1: 0}}, r"boundary\[1\].*expected Dirichlet"),
        ({"boundary": {1.5: Neumann()}}, "boundary marker.*integer"),
    ],
)
def test_bad_problem(changes, message):
    with pytest.raises(InputError, match=message):
        rod(**changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dirichlet(NAN), "Dirichlet value.*NaN"),
        (lambda: Neumann(lambda x: 0), "Neumann flux has the wrong arguments"),
        (lambda: Robin(None), "Robin alpha: expected a number"),
        (lambda: stc.box_mesh(0), "n=0: must be at least 1"),
        (lambda: stc.box_mesh(2.5), "n=2.5: expected an integer"),
        (lambda: stc.box_mesh((2, 2)), "n.*3 with time last"),
        (lambda: stc.box_mesh(2, lengths=(1, 1, 1, 1)), "lengths.*d must be 1, 2 or 3"),
        (lambda: stc.box_mesh(2, lengths=1), r"lengths=1.*\(1,\)"),
        (lambda: stc.box_mesh(2, lengths=(1, -1)), r"lengths\[1\].*positive"),
        (lambda: stc.box_mesh(2, final_time=NAN), "final_time.*NaN"),
        (lambda: stc.box_mesh(5000), "n=5000.*GiB of memory"),
        (lambda: stc.box_mesh(np.int32(2_000_000)), "n=2000000.*GiB of memory"),
        (lambda: stc.box_mesh(10**200), "GiB of memory"),
        (lambda: solve("problem", stc.box_mesh(2)), "problem: expected a Problem"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "euler"}, "scheme='euler'.*consistent.*paper"),
        ({"rtol": 0}, "rtol.*positive"),
        ({"rtol": 1}, "rtol.*below 1"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"refinements": 0.5}, "refinements.*integer"),
        ({"refinements": 40}, "refinements=40: a solve on .* cells (needs|overflows)"),
        ({"initial_guess": 0}, "initial_guess: expected a Solution"),
        ({"solver_parameters": "lu"}, "solver_parameters.*dict"),
        ({"solver_parameters": {"snes_rtol": 1}}, "solver_parameters: 'snes_rtol'"),
        ({"solver_parameters": {"mat_type": "matfree"}}, "solver_parameters: mat_type"),
        ({"solver_parameters": {"pc_type": "magic"}}, "solver_parameters.*PETSc says.*magic"),
    ],
)
def test_bad_options(options, message, capsys):
    with pytest.raises(InputError, match=message):
        stc.solve(rod(), stc.box_mesh(16, (1,)), **options)
    assert "step" not in capsys.readouterr().out


def moved(mesh, move):
    move(mesh.coordinates.dat.data)
    return mesh


def tilt(points):
    points[:, 1] += points[:, 0] / 10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: "mesh.msh", "mesh: expected a Firedrake mesh"),
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "mesh has quadrilateral cells"),
        (lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True), "mesh has hexahedral cells"),
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2), "mesh is extruded"),
        (lambda: fd.UnitIntervalMesh(4), "mesh has interval cells"),
        (lambda: fd.UnitIcosahedralSphereMesh(), "mesh has triangle cells in 3 dim"),
        (lambda: moved(stc.box_mesh(2, (1,)), lambda p: p.fill(NAN)), "mesh.*NaN"),
        (lambda: moved(stc.box_mesh(2, (1,)), lambda p: p[:, 0].fill(0)), "mesh.*zero volume"),
        (lambda: moved(stc.box_mesh(2, (1,)), tilt), "mesh has no flat face at its first time"),
    ],
)
def test_bad_mesh(build, message):
    with pytest.raises(InputError, match=message):
        solve(rod(), build())


def imaginary(x, t=0):
    return fd.sqrt(x[0] - 0.5)


BOTH_ENDS = {1: Dirichlet(), 2: Dirichlet()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": BOTH_ENDS | {7: Neumann()}}, r"no wall with marker 7.*\[1, 2\]"),
        ({"boundary": BOTH_ENDS | {3: Neumann()}}, "marker 3 lies on the end face at the first"),
        ({"boundary": BOTH_ENDS | {4: Neumann()}}, "marker 4 lies on the end face at the last"),
        ({"boundary": {1: Dirichlet()}}, r"boundary: the walls with markers \[2\] have no cond"),
        ({"boundary": {}}, r"boundary: the walls with markers \[1, 2\] have no condition"),
        ({"target": lambda x, t: x[1]}, "(?s)target.*spatial coordinates alone, here 1"),
        ({"target": imaginary}, "target evaluates to NaN.*near x"),
        ({"source": imaginary}, "source evaluates to NaN"),
        ({"initial": imaginary}, "initial evaluates to NaN"),
        ({"boundary": Dirichlet(imaginary)}, r"boundary value evaluates to NaN.*x = \(0\)"),
        ({"boundary": Neumann(imaginary)}, "boundary flux evaluates to NaN"),
        ({"boundary": Robin(imaginary)}, "boundary alpha evaluates to NaN"),
        ({"target": 1e200}, "problem: the squares of its data overflow"),
        ({"reaction": fd.ln}, "reaction or its derivative evaluates to NaN"),
    ],
)
def test_problem_that_does_not_fit_the_mesh(changes, message, capsys):
    with pytest.raises(InputError, match=message):
        stc.solve(rod(**changes), stc.box_mesh(16, (1,)))
    assert "step" not in capsys.readouterr().out


def test_unmarked_walls_need_one_condition_for_all():
    with pytest.raises(InputError, match="boundary: 8 facets of the wall have no marker"):
        solve(rod(boundary={}), unmarked(stc.box_mesh(4, (1,))))


def test_numpy_numbers_are_ordinary_input():
    plain = solve(rod(rho=2**-10, mu=2**-8), stc.box_mesh(12, (1,)))
    problem = rod(
        rho=np.float32(2**-10),
        mu=np.array(2**-8),
        bounds=np.array([-4, 6]),
        initial=np.int64(0),
        source=lambda x, t: np.float32(0),
        boundary={np.int32(1): Dirichlet(np.float32(0)), np.uint8(2): Dirichlet()},
    )
    mesh = stc.box_mesh(np.array([6, 6]), np.array([1]), np.float32(1))
    options = {"rtol": np.float32(1e-5), "max_iterations": np.int64(30), "refinements": np.int8(1)}
    assert solve(problem, mesh, **options).objective == pytest.approx(plain.objective, rel=1e-6)


def test_problems_and_errors_can_be_copied():
    problem = rod(boundary=BOTH_ENDS)
    assert copy.deepcopy(problem) == problem
    assert copy.copy(stc.ConvergenceError("why", "last")).solution == "last"


def test_infinite_bounds_mean_none():
    assert rod(bounds=(-np.inf, math.inf)).bounds == (None, None)
