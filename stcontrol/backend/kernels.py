"""Make the kernels of forms in less time, and notice when one is compiled."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

import loopy
import loopy.check
from pyop2 import caching, global_kernel
from pyop2.local_kernel import CStringLocalKernel

from .versions import HAS_KNOWN_TABLES

# They look for faults in kernels that are written by hand, and change no code.
_CHECKS = "pre_schedule_checks", "pre_codegen_checks", "check_implemented_domains"
_NAME, _BODY = "stcontrol_local_kernel", "/* Its body. */"
_whole: Any = getattr(global_kernel, "_generate_code_from_global_kernel", None)


@contextmanager
def on_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` on the rank that compiles, before each kernel. PyOP2's log stays as it was.

    Meanwhile loopy writes no cache of its own, which is slow. PyOP2 keeps the finished kernels.
    """
    logger = logging.getLogger("pyop2")
    own, shown = logger.level, logger.getEffectiveLevel()

    def watch(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Compiling"):
            notify()
        return record.levelno >= shown

    logger.addFilter(watch)
    logger.setLevel(min(shown, logging.INFO))
    try:
        with (
            loopy.CacheMode(False),
            _replaced(loopy.check, dict.fromkeys(_CHECKS, lambda *_: True)),
            _replaced(global_kernel, {"_generate_code_from_global_kernel": _code}),
        ):
            yield
    finally:
        logger.setLevel(own)
        logger.removeFilter(watch)


@contextmanager
def _replaced(module: ModuleType, new: dict[str, Any]) -> Iterator[None]:
    """On a release that the tests know, let a module have these attributes for a while."""
    old = {name: getattr(module, name) for name in new if HAS_KNOWN_TABLES}
    vars(module).update({name: new[name] for name in old})
    try:
        yield
    finally:
        vars(module).update(old)


def _code(kernel: global_kernel.GlobalKernel, comm: Any) -> str:
    """Return the C of a kernel with its loop over the mesh.

    That loop is the dearer part, and is the same for all forms with the same kinds of arguments.
    So PyOP2 makes it for a blank, and finds it in its cache the next time.
    """
    local = kernel.local_kernel
    is_plain = local.name.startswith("form") and not (kernel._extruded or any(local.events))
    if not is_plain or isinstance(local.code, str):
        return str(_whole(kernel, comm))
    blank = CStringLocalKernel(
        _BODY,
        _NAME,
        local.accesses,
        local.dtypes,
        requires_zeroed_output_arguments=local.requires_zeroed_output_arguments,
    )
    loop = _whole(global_kernel.GlobalKernel(blank, kernel.arguments, subset=kernel._subset), comm)
    return str(loop.replace(_NAME, local.name).replace(_BODY, _body()(local, comm)))


def _of_the_form(local: Any, comm: Any) -> str:
    """It is static, so that the loop may inline it."""
    code = loopy.generate_code_v2(local.code.with_entrypoints(local.name)).device_code()
    return str(code.replace(f"void {local.name}(", f"static void {local.name}("))


@cache
def _body() -> Callable[[Any, Any], str]:
    """Return `_of_the_form` with PyOP2's cache, which other releases call in other ways."""
    cached = caching.disk_only_cache(
        hashkey=lambda local, _: (__name__, local.cache_key), bcast=True
    )
    return cached(_of_the_form)
