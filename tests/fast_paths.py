"""Each fast path against the plain one. These run on any number of MPI ranks."""

import firedrake as fd
import numpy as np
from cases import rod

import stcontrol as stc
from stcontrol.adaptivity.indicator import squared_jumps
from stcontrol.backend.versions import coordinate_count
from stcontrol.linear.multigrid import hierarchy
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.parallel.graph import global_numbers
from stcontrol.optimality.controls.forms import force
from stcontrol.optimality.equations import derivative
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System, unknowns_in


def distance(matrix, expected):
    vector, product = matrix.createVecs()
    vector.array[:] = np.random.default_rng(matrix.comm.rank).normal(size=vector.local_size)
    wanted = product.duplicate()
    matrix.mult(vector, product)
    expected.mult(vector, wanted)
    return (product - wanted).norm() / wanted.norm()


def random_system(mesh, **changes):
    problem = rod(**changes)
    if coordinate_count(mesh) == 3 and len(changes) < 2:
        problem = stc.examples.turning_wave()
    system = System(problem, Domain.of(mesh), "consistent")
    random = np.random.default_rng(mesh.comm.rank).normal(size=system.pinned.shape)
    system.move_to(random * [1, 2 * problem.mu])
    return system


def jacobian_error(mesh):
    """Newton's matrix against Firedrake's own assembly of its form."""
    system = random_system(mesh, boundary=stc.Neumann())
    jacobian = Jacobian(system, {})
    jacobian.assemble(weight=7)
    system.move_to(2 * system.iterate.values)
    trial, test = (unknowns_in(k(system.space)) for k in (fd.TrialFunction, fd.TestFunction))
    exact = fd.Constant([0.0, 0.0, 1.0])
    form = derivative(system.coefficients, system.at, system.z, system.slope, trial, test, exact)
    return distance(jacobian.assemble(), fd.assemble(form).petscmat)


def new_sets_error(mesh):
    """A matrix that has followed the sets twice, against one assembled with the last slope."""
    system = random_system(mesh)
    jacobian, random = Jacobian(system, {}), np.random.default_rng(mesh.comm.rank)
    jacobian.assemble(weight=7)
    for _ in range(2):
        slope = random.integers(2, size=len(system.iterate.z)) / system.problem.rho
        system.hold(system.iterate.control._replace(slope=slope))
        matrix = jacobian.follow_sets()
    return distance(matrix, Jacobian(system, {}).assemble(weight=7))


def galerkin_error(mesh):
    """The coarse matrices, when filled a second time, against PETSc's PtAP."""
    system, coarse = random_system(mesh), []
    levels, jacobian = hierarchy(system.domain), Jacobian(system, {})
    levels.coarsen(jacobian.assemble(weight=7), coarse)
    levels.coarsen(jacobian.assemble(), coarse)
    expected, errors = jacobian.assemble().convert("aij", fd.PETSc.Mat()), []
    pc = fd.PETSc.PC().create(mesh.comm)
    levels.attach(pc, 2)
    for depth, matrix in enumerate(coarse):
        interpolation = pc.getMGInterpolation(len(coarse) - depth)
        expected = expected.ptap(interpolation.convert("aij", fd.PETSc.Mat()))
        errors.append(distance(matrix, expected))
    return max(errors)


def numbering_error(build):
    """The numbers of the rows against those that Firedrake finds on a twin of the mesh."""
    expected = fd.FunctionSpace(build(), "P", 1).dof_dset.lgmap.indices
    return float(np.abs(global_numbers(Domain.of(build())) - expected).max(initial=0))


def jumps_error(mesh):
    """How far the indicator's jumps are from their UFL form."""
    domain, normal = Domain.of(mesh), fd.FacetNormal(mesh)
    *x, t = fd.SpatialCoordinate(mesh)
    w = fd.Function(domain.p1).interpolate(fd.sin(9 * x[0] * t + 5 * x[-1]))
    jump = sum(fd.jump(w.dx(i), normal)[i] for i in range(len(x)))
    expected = fd.assemble(2 * fd.avg(fd.TestFunction(domain.dg0)) * jump**2 * fd.dS).dat.data_ro
    return np.abs(squared_jumps(domain, [w], 1)[:, 0] - expected).max() / expected.max()


def arrays_error(mesh):
    """What a system works out on arrays, against the forms that state it."""
    changes = {"observation_region": lambda x, t: t < 0.6, "terminal_target": 1}
    system = random_system(mesh, mu=5e-3, **changes)
    system.move_to(system.iterate.values * [1, 20])  # Far enough from zero for a control.
    operator, penalty, costs = system.control.operator, system.control.penalty, system.objective
    at, (u, p), z = system.iterate, system.at, system.z
    step = fd.Function(system.domain.p1).assign(1)
    pairs = [
        (operator.load(at.z), force(operator, u, z, fd.TestFunction(system.domain.p1))),
        (at.p_mean * operator.measures, force(operator, u, fd.TestFunction(operator.spaces[0]), p)),
        (costs.value_at(at.u), costs.value(u)),
        (
            costs.slope_at(at.u, 0 * at.u + 1),
            costs.derivative(u, step) - sum(costs.loads(step).values()),
        ),
        (costs.curvature_at(at.u, at.u), costs.curvature(u, u, u)),
        (
            penalty.cost(at.z),
            operator.parts[0].operator.integral(penalty.rho / 2 * z**2 + penalty.mu * abs(z)),
        ),
    ]
    errors = []
    for fast, form in pairs:
        plain = fd.assemble(form).dat.data_ro if form.arguments() else fd.assemble(form)
        errors.append(system.domain.largest(fast - plain) / system.domain.largest(plain))
    return max(errors)


def facets_error(mesh):
    """The facets of each face, and their vertices, against an integral over them."""
    domain, errors = Domain.of(mesh), 0
    for face, where in domain.faces.items():
        weight = fd.conditional(where, 1 / fd.FacetArea(mesh), 0)
        shares = fd.assemble(weight * fd.TestFunction(domain.p1) * fd.ds(degree=1)).dat.data_ro
        count, vertices = domain.facets(face)
        errors += abs(count - mesh.comm.allreduce(shares.sum())) + np.sum(
            vertices != (shares > 0.1)
        )
    return errors
