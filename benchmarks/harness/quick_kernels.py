"""On the small meshes of tests and sweeps, compiling is most of the time. This shortens it."""

import gc
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

ENVIRONMENT = {
    "PYOP2_CFLAGS": "-O1",
    "LOOPY_NO_CACHE": "1",  # PyOP2 keeps the code that loopy generates.
}
_FLAGS = "-fPIC -std=gnu11 -march=native -ffast-math -O1"  # Those of a kernel.


def precompile_headers(folder: str) -> dict[str, str]:
    """Return the variable with which GCC reads PETSc's headers in a third of the time.

    Each kernel begins with these three lines. GCC takes a precompiled header in place of the first,
    and ignores one that does not suit its flags.
    """
    source = Path(folder, "kernel.h")
    source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    command = ["mpicc", *_FLAGS.split(), f"-I{sys.prefix}/include", "-c", "-x", "c-header", source]
    try:
        subprocess.run([*command, "-o", Path(folder, "complex.h.gch")], capture_output=True)
    except OSError:
        return {}
    return {"CPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))}


def settle_memory() -> None:
    """Keep Python's collector from searching the caches of kernels again and again."""
    gc.set_threshold(20_000, 20, 20)
    gc.collect()
    gc.freeze()


def on_a_deep_stack(work: Callable[[], None]) -> None:
    """Call it with room for Python's frames, which saves a twentieth of the time to compile.

    Python maps and frees a page whenever a call crosses the end of its stack, as the recursions of
    UFL and loopy do all the time. A frame of just over 1 MiB gets a stack of twice that.
    """
    work()


on_a_deep_stack.__code__ = on_a_deep_stack.__code__.replace(co_stacksize=2**17 + 1)
