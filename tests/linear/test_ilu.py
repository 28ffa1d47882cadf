"""The smoother and the recycling GMRES, on Newton's matrices for one component and for two."""

import numpy as np
import pytest
from cases import bent, rod
from firedrake.petsc import PETSc
from hypothesis import given
from hypothesis import strategies as st

import stcontrol as stc
from stcontrol.linear import ilu
from stcontrol.linear.blocks import add_to_pairs, copied
from stcontrol.linear.overlap import Overlap
from stcontrol.linear.recycling import Recycler
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System

pytestmark = pytest.mark.ranks
PAIR = stc.Problem(
    components=2, reaction=lambda u: [u[0] + 3 * u[1], -2 * u[0]], target=[1, 2], rho=1e-2
)


@pytest.fixture(scope="module", params=[rod(), PAIR], ids=["scalar", "system"])
def matrix(request):
    return Jacobian(System(request.param, Domain.of(bent(9)), "consistent"), {}).assemble()


def dense(matrix):
    rows = matrix.convert("aij", PETSc.Mat()).convert("dense").getDenseArray()
    return np.vstack(matrix.comm.tompi4py().allgather(rows))


def applied(smoother, matrix, right):
    solution, load = matrix.createVecs()
    load.array[:] = right[slice(*matrix.getOwnershipRange())]
    smoother.apply(None, load, solution)
    return np.array(solution.array_r)


@pytest.mark.parametrize("has_keys", [False, True])
def test_with_all_fill_it_inverts_the_ranks_block_and_what_it_reports(matrix, has_keys):
    width, random = matrix.getBlockSize(), np.random.default_rng(matrix.comm.rank)
    owned = matrix.local_size[0] // width
    smoother = ilu.Ilu(matrix, 100, random.random(owned) if has_keys else None)
    given = 0.01 * random.random((owned, width // 2, 2, 2))
    gained = smoother.take(matrix, given)
    assert matrix.comm.size > 1 or gained == pytest.approx(given)

    add_to_pairs(shifted := copied(matrix, None), gained)
    rows = (width * Overlap(matrix, ilu.MOST_LAYERS).numbers[:, None] + np.arange(width)).ravel()
    whole, right = dense(shifted)[rows], np.sin(np.arange(matrix.size[0]))
    block, beyond = whole[:, rows], np.delete(whole, rows, axis=1)
    for slot in range(width):  # Rows of the overlap gain the moduli of what is cut off.
        block[slot::width, slot::width] += np.diag(
            np.abs(beyond[slot::width, slot::width]).sum(axis=1)
        )
    expected = np.linalg.solve(block, right[rows])[: width * owned]
    assert np.abs(applied(smoother, matrix, right) - expected).max() < 1e-4 * np.abs(expected).max()


@given(exponents=st.lists(st.integers(-30, 30), min_size=4, max_size=4), fill=st.integers(0, 2))
def test_it_is_the_same_in_any_units_although_it_stores_single_precision(matrix, exponents, fill):
    units, scaled = 10.0 ** np.reshape(exponents, (2, 2)), copied(matrix, None)
    sides = matrix.createVecs()
    for side, own in zip(sides, units, strict=True):
        side.array.reshape(-1, 2)[:] = own
    scaled.diagonalScale(*sides)
    right, found = np.sin(np.arange(matrix.size[0])), []
    for each, (rows, columns) in ((matrix, np.ones((2, 2))), (scaled, units)):
        smoother = ilu.Ilu(each, fill, None)
        smoother.take(each)
        found.append(applied(smoother, each, (right.reshape(-1, 2) * rows).ravel()))
        found[-1] = found[-1].reshape(-1, 2) * columns
    assert np.abs(found[1] - found[0]).max() < 1e-4 * np.abs(found[0]).max()


@pytest.mark.parametrize("length", [4, 200], ids=["with restarts", "without"])
def test_recycling_solves_each_right_side_and_a_mix_of_earlier_ones_at_once(matrix, length):
    smoother, ksp = ilu.Ilu(matrix, 1, None), PETSc.KSP().create(matrix.comm)
    smoother.take(matrix)
    ksp.setOperators(matrix)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(smoother)
    recycler, whole, comm = Recycler(ksp, length), dense(matrix), matrix.comm.tompi4py()
    first, second = np.random.default_rng(0).normal(size=(2, len(whole)))
    own, counts = slice(*matrix.getOwnershipRange()), []
    for right, rtol in (first, 1e-8), (second, 1e-8), (2 * first - second, 1e-6), (0 * first, 0.1):
        found, iterations, failure = recycler.solve(right[own], rtol, 500)
        rest = right - whole @ np.concatenate(comm.allgather(found))
        assert failure is None and np.linalg.norm(rest) <= 1.01 * rtol * np.linalg.norm(right)
        counts.append(iterations)
    assert counts[0] > 4 and (counts[2] == 0) == (length == 200)
    assert Recycler(ksp, length).solve(first[own], 1e-8, 2)[1:] == (2, "DIVERGED_MAX_IT")
    assert recycler.solve(np.nan * first[own], 1e-8, 9)[2] is not None
