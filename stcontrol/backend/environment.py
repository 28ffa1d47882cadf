"""Say how to get Firedrake where it is missing. This is imported before anything needs it."""

import sys
from importlib.util import find_spec

if find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        f"stcontrol needs Firedrake, which {sys.executable} does not have. pip does not install it "
        "with stcontrol, because it is compiled against your PETSc and MPI.\n"
        "- If you have Firedrake, activate its environment and install stcontrol there.\n"
        "- On Linux, `make demo` in a clone of stcontrol sets it up in a few minutes.\n"
        "- Elsewhere, follow https://www.firedrakeproject.org/install.html",
        name="firedrake",
    )
