"""One measurement of full_size.py. It needs only the public interface, so earlier revisions run it.

Usage: python -m sections.mesh_sources '[SOURCE, N, FOLDER]'. It prints [cells, seconds] last.
"""

import json
import sys
from pathlib import Path

JOB = sys.argv.pop()  # PETSc reads the command line too.

import firedrake as fd  # noqa: E402
from harness.timing import assembled, timed  # noqa: E402

import stcontrol as stc  # noqa: E402


def measure(source: str, n: int, folder: str) -> tuple[int, float]:
    """Return the cells and the seconds. The first revision to run writes the files for both."""
    plate, saved = Path(folder, "plate.msh"), Path(folder, "adapted.h5")
    assembled(stc.box_mesh, 2)
    if source == "adapted":
        wave, start = stc.examples.turning_wave(), stc.box_mesh(8)
        found = stc.solve_adaptive(wave, start, max_vertices=n**3 // 4, progress=False)
        if not saved.exists():
            found.save(saved)
        return found.levels[-1].cells, found.levels[-1].seconds["mesh"]
    if source == "file" and not plate.exists():
        import plate_with_hole

        plate_with_hole.write_mesh(plate, 1.28 / n)
    disc = fd.UnitDiskMesh(n.bit_length() - 2)
    build = {
        "box": stc.box_mesh,
        "cylinder": lambda n: stc.cylinder_mesh(disc, 1, n // 2),
        "file": lambda _: stc.read_mesh(plate),
        "loaded": lambda _: stc.load(saved).state.function_space().mesh(),
    }[source]
    mesh, seconds = timed(lambda: assembled(build, n))
    return fd.FunctionSpace(mesh, "DG", 0).dim(), seconds


if __name__ == "__main__":
    fd.PETSc.Sys.Print(json.dumps(measure(*json.loads(JOB))))
