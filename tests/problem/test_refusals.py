"""What the adjoint or the arithmetic would miss is refused by its own name."""

import sys
from functools import wraps

import firedrake as fd
import pytest
import ufl
from cases import lump, rod, solve
from firedrake.petsc import PETSc

import stcontrol as stc

HOLDERS = {
    "Cost density": lambda f: {"costs": [stc.Cost(f)]},
    "reaction": lambda f: {"reaction": f},
    "Robin reaction": lambda f: {"boundary": stc.Robin(1, reaction=f)},
    "gain": lambda f: {"control": stc.CellControl(gain=f)},
    "linear_cost": lambda f: {"control": stc.CellControl(linear_cost=f)},
    "capacity": lambda f: {"capacity": f},
    "diffusion": lambda f: {"diffusion": {7: f}},
    "velocity": lambda f: {"velocity": wraps(f)(lambda *given: [f(*given)])},
}


@pytest.mark.parametrize("name", HOLDERS)
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda u: 1 + fd.inner(fd.grad(u), fd.grad(u)), "a derivative"),
        (lambda u, x, t: (x[0] * u**2).dx(0), "a derivative"),
        (lambda u: 2 + fd.avg(u), "a value on one side"),
        (lambda u: 2 + ufl.cell_avg(u), "a mean"),
    ],
)
def test_a_function_of_more_than_the_value_of_u(name, function, cause):
    with pytest.raises(stc.InputError, match=f"{name}.* holds {cause}.* of u"):
        rod(**HOLDERS[name](function))


@pytest.mark.parametrize("name", list(HOLDERS)[:5])
def test_a_jump_in_u_but_not_a_kink(name):
    for jump, place in (
        (lambda u: fd.conditional(u > 314.15, 1, 0), "314.15"),
        (lambda u: fd.sign(u), "0"),
        (lambda u: fd.conditional(abs(u + 5) < 1, 3 * u, u), "-6"),
    ):
        with pytest.raises(stc.InputError, match=f"{name}.* jumps at u = {place},"):
            rod(**HOLDERS[name](jump))
    for kink in (
        lambda u: fd.conditional(u > 314.15, (u - 314.15) ** 2, 0),
        lambda u: u * fd.sign(u),
        lambda u: fd.conditional(u < 3, u / 3, 0.3333 * u),
        lambda u, x, t: fd.conditional(x[0] < 0.2, u, 1) + (x[0] ** 2).dx(0) + fd.diff(u**2, u),
    ):
        rod(**HOLDERS[name](kink))


def test_a_jump_in_one_component_of_a_system():
    with pytest.raises(stc.InputError, match="jumps at u = 2,"):
        stc.Problem(
            components=2, target=0, rho=1, reaction=lambda u: [fd.conditional(u[1] > 2, u[0], 0), 0]
        )


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:overflow|invalid value")
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"capacity": 1e300}, r"capacity is 1e\+300 .* Use other units"),
        ({"diffusion": 1e-300}, "diffusion is 1e-300 .* Use other units"),
        ({"capacity": lambda u: u}, "capacity is 0 at the initial value .* not positive"),
        ({"velocity": (1e300,), "reaction": None}, "overflow. Use other units"),
        ({"control": stc.Actuators([1e-300])}, "overflow. Use other units"),
        ({"control": stc.CellControl(lambda u: fd.sqrt(u - 1))}, "gain .*evaluates to NaN"),
        ({"control": stc.CellControl(lambda x, t: fd.sqrt(t - 0.5))}, "gain evaluates to NaN"),
        ({"state_bounds": {"left": (0, 1)}}, "'left' is a wall's name"),
    ],
)
def test_the_message_names_the_datum_at_fault(changes, cause):
    mesh = stc.cylinder_mesh(lump(4, 1), 1, 4)
    with pytest.raises(stc.InputError, match=cause):
        solve(rod(**changes), mesh)


@pytest.mark.parametrize("error", [MemoryError(), PETSc.Error(55)])
def test_running_out_of_memory_is_said_so(error):
    def fail(_):
        raise error

    with pytest.raises(stc.InputError, match="25 vertices needs more memory"):
        solve(rod(), stc.box_mesh(4, (1,)), callback=fail)


SHORT_OF_MEMORY = """
import resource, firedrake as fd, stcontrol as stc
steady = stc.CellControl(steady=True)
problem = stc.Problem(target=lambda x, t: fd.sin(3 * x[0] * t), rho=1e-3, control=steady)
stc.solve(problem, stc.box_mesh(3, (1, 1, 1)), progress=False)
mesh = stc.box_mesh(14, (1, 1, 1), progress=False)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
try:
    print(stc.solve(problem, mesh, progress=False).converged)
except stc.InputError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_under_a_cap_on_memory_a_solve_ends_or_says_so(run_python):
    run = run_python("-c", SHORT_OF_MEMORY)
    assert "True" in run.stdout or "needs more memory" in run.stdout, run.stderr
