"""The measurements on adapted meshes and on meshes from files."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import firedrake as fd
import numpy as np
from harness.launch import Record
from harness.timing import COMM, assembled, peak_gib, timed
from peers.graded_reference import graded, sample_points
from problems.moving_layer import MovingLayer, start_run

import stcontrol as stc
from stcontrol.mesh.files import soundness

SCHEME = "consistent"


def uniform_wave(n: int, folder: str) -> Record:
    """Solve the sparse wave on a box mesh."""
    problem = stc.examples.turning_wave()
    stc.solve(problem, assembled(stc.box_mesh, 13), scheme=SCHEME, progress=False)
    solution, seconds = timed(
        lambda: stc.solve(problem, stc.box_mesh(n), scheme=SCHEME, progress=False)
    )
    return {
        "vertices": (n + 1) ** 3,
        "objective": solution.objective,
        "seconds": seconds,
        "samples": _sampled(solution, Path(folder, f"uniform {n}.npy")),
    }


def graded_waves(sizes: list[int], folder: str) -> Record:
    """Solve the sparse wave on boxes graded in time, and save the values at the vertices."""
    problem, levels = stc.examples.turning_wave(), []
    for n in sizes:
        guess = stc.solve(problem, stc.box_mesh(n // 2), scheme=SCHEME, progress=False)
        mesh = stc.box_mesh(n)
        points = mesh.coordinates.dat.data
        indices = tuple(np.rint(n * points).astype(int).T)
        points[:, 2] = graded(points[:, 2])
        solution = stc.solve(problem, mesh, scheme=SCHEME, initial_guess=guess, progress=False)
        share, path = np.zeros((n + 1,) * 3), Path(folder, f"graded {n}.npy")
        share[indices] = solution.state.dat.data_ro
        if (grid := COMM.reduce(share)) is not None:
            np.save(path, grid)
        levels.append({"objective": solution.objective, "grid": str(path)})
    return {"levels": levels}


def adaptive_wave(
    max_vertices: int, folder: str, every_level: bool, goal: str = "energy"
) -> Record:
    """Adapt box_mesh(8) to the sparse wave. A level's `seconds` count from the start of the run."""
    problem, levels = stc.examples.turning_wave(), []
    stc.solve_adaptive(problem, stc.box_mesh(8), max_vertices=4000, goal=goal, progress=False)
    run, elapsed = timed(lambda: start_run(problem, stc.box_mesh(8), max_vertices, SCHEME, goal))
    while True:
        level = run.solution.levels[-1]
        path = Path(folder, f"{goal} {max_vertices} {len(levels)}.npy")
        levels.append(
            {
                "vertices": level.vertices,
                "objective": level.objective,
                "estimate": level.estimate,
                "iterations": [step.linear_iterations for step in level.history],
                "stages": level.seconds,
                "seconds": elapsed,
                "samples": _sampled(run.solution, path) if every_level else None,
            }
        )
        went_on, seconds = timed(run.advance)
        elapsed += seconds
        if not went_on:
            return {"levels": levels, "peak_gib": peak_gib()}


def layer(d: int, max_vertices: int) -> Record:
    """List the vertices, the estimate and the error of each level for the moving layer."""
    return {"levels": list(MovingLayer(d).levels(max_vertices, SCHEME))}


def plate(n: int) -> Record:
    """Solve the demo with a hole."""
    import plate_with_hole

    return _on_a_gmsh_mesh(plate_with_hole.problem, plate_with_hole.write_mesh, n)


def gmsh_wave(n: int) -> Record:
    """Solve the sparse wave on a Gmsh mesh of its cube."""
    return _on_a_gmsh_mesh(stc.examples.turning_wave(), _write_cube, n)


def reading(sizes: list[int], repeats: int) -> Record:
    """Time read_mesh on the plate at each size, in each format."""
    record: Record = {"cells": [], "seconds": {}}
    with tempfile.TemporaryDirectory() as folder:
        files = [_in_all_formats(Path(folder), n) for n in sizes]
        for name in files[0]:
            stc.read_mesh(files[0][name])
            runs = [[_reading(paths[name]) for paths in files] for _ in range(repeats)]
            record["cells"] = [cells for cells, _ in runs[0]]
            record["seconds"][name] = np.median(runs, axis=0)[:, 1].tolist()
        record["contact_seconds"] = [_contacts(paths["VTU"], repeats) for paths in files]
    return record


JOBS = uniform_wave, graded_waves, adaptive_wave, layer, plate, gmsh_wave, reading


def _on_a_gmsh_mesh(problem: stc.Problem, write: Callable[[Path, float], None], n: int) -> Record:
    """The time includes the coarser meshes. A first, small solve compiles the kernels."""
    for size in (min(n, 16), n):
        with tempfile.TemporaryDirectory() as folder:
            path, steps = Path(folder, "mesh.msh"), []
            if COMM.rank == 0:
                write(path, 1 / size)
            mesh = stc.read_mesh(path)
        solution, seconds = timed(
            partial(stc.solve, problem, mesh, progress=False, callback=steps.append)
        )
    return {
        "vertices": solution.state.function_space().dim(),
        "objective": solution.objective,
        "iterations": [step.linear_iterations for step in solution.history],
        "steps": len(steps),
        "seconds": seconds,
    }


def _write_cube(path: Path, size: float) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"MeshSizeMin": size, "MeshSizeMax": size, "Algorithm3D": 10, "Binary": 1}
    gmsh.option.setNumber("General.Terminal", 0)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def _reading(path: Path) -> tuple[int, float]:
    return timed(lambda: int(stc.read_mesh(path).num_cells()))


def _contacts(path: Path, repeats: int) -> float:
    """Time the search for bodies that overlap or touch."""
    with mock.patch.object(soundness, "_check_bodies", wraps=soundness._check_bodies) as search:
        stc.read_mesh(path)
    given = search.call_args.args
    return float(np.median([timed(lambda: search(*given))[1] for _ in range(repeats)]))


def _in_all_formats(folder: Path, n: int) -> dict[str, Path]:
    import gmsh
    import meshio
    import plate_with_hole

    plate_with_hole.write_mesh(source := folder / f"{n}.msh", 1 / n)
    paths = {}
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(source))
    for version in (2.2, 4.1):
        for binary, kind in enumerate(("text", "binary")):
            path = paths[f"Gmsh {version}, {kind}"] = folder / f"{n} {version} {kind}.msh"
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(path))
    gmsh.finalize()
    read = meshio.gmsh.read(source)
    markers = {"gmsh:physical": read.cell_data["gmsh:physical"]}
    for name in ("VTU", "XDMF"):
        paths[name] = folder / f"{n}.{name.lower()}"
        meshio.write_points_cells(paths[name], read.points, read.cells, cell_data=markers)
    return paths


def _sampled(solution: stc.Solution, path: Path) -> str:
    """Save the state at the sample points, and return the file's name."""
    mesh = solution.state.function_space().mesh()
    values = fd.PointEvaluator(mesh, sample_points(), tolerance=1e-8).evaluate(solution.state)
    if COMM.rank == 0:
        np.save(path, values)
    return str(path)
