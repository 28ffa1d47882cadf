"""What makes a solve fast leaves its result alone."""

import gc
import weakref
from dataclasses import replace

import firedrake as fd
import pytest
from cases import rod, solve, unmarked
from fast_paths import arrays_error, facets_error, galerkin_error, jacobian_error, new_sets_error
from jitter import jitter

import stcontrol as stc
from stcontrol.backend.versions import REFINES_WITH_A_HALO
from stcontrol.linear import multigrid
from stcontrol.linear import solver as linear_solver
from stcontrol.mesh import capacity, levels, transfer
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.shapes import box
from stcontrol.newton import nesting


@pytest.fixture
def count(monkeypatch):
    def calls_of(owner, name):
        calls, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
        return calls

    return calls_of


@pytest.mark.parametrize(
    "build",
    [
        lambda: stc.box_mesh((5, 3), (1,)),
        lambda: stc.box_mesh((2, 3, 4)),
        lambda: unmarked(jitter(stc.box_mesh(4), 4), lambda c: (c[:, 0] < 0.5) | (c[:, 1] < 0.5)),
    ],
)
def test_newtons_matrix_is_that_of_its_form(build):
    assert jacobian_error(build()) < 1e-13
    assert new_sets_error(build()) < 1e-13


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("lengths", [(2,), (2, 3)])
def test_work_on_arrays_equals_its_forms(lengths):
    for mesh in (stc.box_mesh(3, lengths), jitter(stc.box_mesh(4, lengths), 4)):
        assert arrays_error(mesh) < 1e-13 and facets_error(mesh) < 1e-11


@pytest.mark.ranks
@pytest.mark.parametrize(
    "build",
    [
        lambda: stc.box_mesh(160, (1,)),
        lambda: stc.box_mesh((14, 13, 12)),
        lambda: jitter(stc.box_mesh(160, (1,)), 160),
    ],
)
def test_coarse_matrices_are_galerkin_products(build):
    assert galerkin_error(build()) < 1e-12


@pytest.mark.parametrize(
    ("build", "refinements"),
    [
        (lambda: stc.box_mesh(48, (1,)), 0),
        (lambda: stc.box_mesh(24, (1,)), 1),
        (lambda: jitter(stc.box_mesh(24, (1,)), 24), 1),
    ],
)
def test_a_second_solve_builds_no_mesh_transfer_or_multigrid(count, build, refinements):
    expected = solve(rod(mu=1e-2), build(), refinements=refinements)
    mesh = build()
    meshes = (
        count(box, "prism_mesh"),
        count(levels, "finer_meshes" if REFINES_WITH_A_HALO else "_refined_on_first_rank"),
    )
    others = count(transfer, "interpolation"), count(multigrid, "interpolations")
    solve(rod(), mesh, refinements=refinements)
    assert any(meshes) and all(others)
    for calls in meshes + others:
        calls.clear()
    second = solve(rod(mu=1e-2), mesh, refinements=refinements)
    assert not any(meshes + others)
    assert second.objective == pytest.approx(expected.objective, rel=1e-9)


@pytest.mark.ranks
def test_large_coarser_meshes_are_freed_before_the_final_steps(monkeypatch):
    made, build, alive = [], box.Box.domain, []
    mesh, expected = stc.box_mesh(32, (1,)), solve(rod(), stc.box_mesh(32, (1,))).objective

    def watched(*arguments):
        made.append(weakref.ref((domain := build(*arguments)).mesh))
        return domain

    monkeypatch.setattr(box.Box, "domain", watched)
    monkeypatch.setattr(levels, "_LARGE_VERTICES", 100)
    found = solve(rod(), mesh, callback=lambda _: alive.append([k() is not None for k in made]))
    assert alive[-1] == [True, False] and found.objective == pytest.approx(expected, rel=1e-9)


def test_a_mesh_that_has_moved_keeps_nothing():
    mesh = stc.box_mesh(48, (1,))
    solve(rod(), mesh)
    mesh.coordinates.dat.data[:, 0] *= 2
    expected = solve(rod(), stc.box_mesh(48, (2,))).objective
    assert solve(rod(), mesh).objective == pytest.approx(expected, rel=1e-9)


def test_a_refined_mesh_that_the_user_has_moved_is_not_used_again():
    mesh = stc.box_mesh(8, (1,))
    first = solve(rod(), mesh, refinements=1)
    first.state.function_space().mesh().coordinates.dat.data[:] *= 2
    assert solve(rod(), mesh, refinements=1).objective == pytest.approx(first.objective, rel=1e-9)


def test_what_is_kept_goes_with_the_mesh():
    meshes = [stc.box_mesh(48, (1,)) for _ in range(2)]
    kept = [weakref.ref(solve(rod(), m).state.function_space().mesh()) for m in meshes]
    del meshes
    solve(rod(), stc.box_mesh(48, (1,)))
    gc.collect()
    assert [mesh() for mesh in kept] == [None, None]


def test_the_last_coarse_mesh_is_skipped_only_after_an_easy_one(monkeypatch, capsys):
    expected = solve(rod(), stc.box_mesh(128, (1,))).objective
    monkeypatch.setattr(nesting, "SETTINGS", replace(nesting.SETTINGS, costly_vertices=0))
    assert stc.solve(rod(), stc.box_mesh(128, (1,))).objective == pytest.approx(expected, rel=1e-6)
    assert "skipped" in capsys.readouterr().out
    stc.solve(rod(rho=1e-7, mu=1e-3, bounds=(-20, 20)), stc.box_mesh(64, (1,)))
    assert "skipped" not in capsys.readouterr().out


def test_settled_steps_keep_their_levels_unless_those_fail(count, monkeypatch):
    products, mesh = count(multigrid.Hierarchy, "coarsen"), stc.box_mesh(48, (1,))
    lagged = solve(rod(), mesh, scheme="consistent", rtol=1e-10)
    assert 0 < len(products) < len(lagged.history)
    products.clear()
    monkeypatch.setattr(linear_solver, "_LAGGED_ITERATIONS", 0)
    renewed = solve(rod(), mesh, scheme="consistent", rtol=1e-10)
    assert len(products) == len(renewed.history)
    assert renewed.objective == pytest.approx(lagged.objective, rel=1e-10)


def test_sizes_that_overflow_32_bits_are_refused(monkeypatch):
    monkeypatch.setattr(capacity, "_LARGEST_INDEX", 2**31 - 1)
    monkeypatch.setattr(capacity, "_available_memory", lambda comm: 2**60)

    def check(n, ranks):
        capacity.check_capacity(f"n={n}", 6 * n**3, 2, type("Comm", (), {"size": ranks}))

    for n, ranks in ((287, 1), (512, 6), (710, 1000)):
        check(n, ranks)
    for n, ranks, where in ((288, 1, "on one MPI rank"), (512, 5, "on one"), (711, 1000, "in all")):
        with pytest.raises(stc.InputError, match=f"n={n}.*32-bit indices.*cells {where}"):
            check(n, ranks)
    with pytest.raises(stc.InputError, match=r"n=711.*32-bit indices.*--with-64-bit-indices"):
        stc.box_mesh(711)
    with pytest.raises(stc.InputError, match=r"refinements=9.*32-bit indices"):
        solve(stc.examples.moving_target(), stc.box_mesh(2), refinements=9)


def test_a_users_mesh_that_would_overflow_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "_LARGEST_INDEX", 2**11 - 1)
    with pytest.raises(stc.InputError, match=r"mesh: a solve on 32 cells overflows.*12-bit"):
        solve(rod(), fd.UnitSquareMesh(4, 4))


def test_the_tables_that_firedrake_is_spared_are_those_it_would_build(monkeypatch):
    def tables():
        domain = Domain.of(fd.UnitCubeMesh(2, 3, 4))
        is_kept = "entity_orientations" in vars(domain.dg0.mesh().topology)
        return is_kept, fd.FunctionSpace(domain.mesh, "P", 3).cell_node_map().values.tolist()

    is_kept, spared = tables()
    monkeypatch.setattr("stcontrol.mesh.domain.forget_orientations", lambda mesh: None)
    assert not is_kept and tables() == (True, spared)


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/slurm/job_7/step_0", "/sys/fs/cgroup/slurm/job_7/memory.max"),
        ("0::/", "/sys/fs/cgroup/memory.max"),
        ("4:cpu:/a\n3:memory:/uid_1/job:7", "/sys/fs/cgroup/memory/uid_1/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_control_group_above_the_process_is_seen(monkeypatch, groups, limit):
    files = {"/proc/self/cgroup": groups, limit: f"{2**30}\n"}
    monkeypatch.setattr(capacity.Path, "read_text", lambda path: files.get(str(path), "max\n"))
    with pytest.raises(stc.InputError, match=r"n=96.*there are 1\.0 GiB"):
        stc.box_mesh(96)


@pytest.mark.parametrize(("scalar", "name"), [("complex128", "complex"), ("float32", "single")])
def test_other_builds_of_petsc_are_refused(monkeypatch, scalar, name):
    mesh = fd.UnitSquareMesh(2, 2)
    monkeypatch.setattr(fd.PETSc, "ScalarType", scalar)
    for call in (lambda: stc.box_mesh(2), lambda: solve(rod(), mesh)):
        with pytest.raises(stc.InputError, match=f"PETSc computes with.*{name}"):
            call()
