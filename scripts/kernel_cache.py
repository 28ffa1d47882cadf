"""Give each kind of processor its own folder of compiled kernels.

PyOP2 compiles for the processor at hand, and its cache does not say which that was. So nodes that
share a home could load each other's kernels and meet an illegal instruction. Run as a script, this
file makes the environment call `choose` at each start of Python, on whichever node that is.
"""

import os
import sys
import zlib

_NAME = "stcontrol_kernel_cache"
_TRAITS = ("model name", "flags", "Features", "CPU part")


def choose(cpuinfo: str = "/proc/cpuinfo") -> None:
    """Set PYOP2_CACHE_DIR, unless the user has. What a parent process chose does not count."""
    if os.environ.get("PYOP2_CACHE_DIR") not in (None, os.environ.get("STCONTROL_KERNELS")):
        return
    try:
        with open(cpuinfo, encoding="utf-8", errors="replace") as file:
            lines = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        return
    kind = zlib.crc32("".join(line for line in lines if line.startswith(_TRAITS)).encode())
    home = sys.prefix if os.access(sys.prefix, os.W_OK) else os.path.expanduser("~")
    root = os.environ.get("FIREDRAKE_CACHE_DIR") or os.path.join(home, ".cache")
    folder = os.path.join(root, f"pyop2-{kind:08x}")
    os.environ["PYOP2_CACHE_DIR"] = os.environ["STCONTROL_KERNELS"] = folder


def install() -> None:
    """Copy this file into the environment, with the line that calls it."""
    import sysconfig  # Here, since `choose` must not slow Python's start down.
    from pathlib import Path

    folder, code = Path(sysconfig.get_path("purelib")), Path(__file__).read_text(encoding="utf-8")
    for suffix, text in (".py", code), (".pth", f"import {_NAME}; {_NAME}.choose()\n"):
        path = folder / f"{_NAME}{suffix}"
        if os.access(folder, os.W_OK) and (not path.exists() or path.read_text("utf-8") != text):
            (draft := path.with_suffix(f".{os.getpid()}")).write_text(text, encoding="utf-8")
            draft.replace(path)


if __name__ == "__main__":
    install()
