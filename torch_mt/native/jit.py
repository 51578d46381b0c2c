"""The decorators that compile our kernels.

A part is compiled anew for each type that it is called with. So kernels widen an int32 that they pass on, by `+ 0`.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.extending import is_jitted

from .numba_private import lean_compilation, tuning, without_literals

Compiled = Callable[..., Any]

_njit: Any = numba.njit  # its stubs lack the options used here
# Sums may be reordered, but NaN and infinity keep their meaning: the kernels test for them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}} | lean_compilation()
# The files that every kernel depends on.
_FOUNDATIONS = ("bundle.py", "jit.py", "numba_private.py", "simd.py", "threads.py")
_LONGEST_WAIT = 120  # seconds; several times what the largest kernel takes to compile


def inline(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel."""
    return without_literals(_njit(**_OPTIONS, **tuning(called_from_python=False, inlined=True))(function))


def routine(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel that is too large to be inlined."""
    return without_literals(_njit(**_OPTIONS, **tuning(called_from_python=False))(function))


def kernel(function: Callable[..., Any]) -> Compiled:
    """A serial kernel for Python to call, cached on disk wherever a folder is writable.

    It skips reference counts, which threads fight over, so it allocates and returns no array.
    """
    # Numba's cache watches the kernel's own file alone. The digest covers the files it calls into.
    function.__qualname__ += "_" + _digest(function.__module__)
    options = _OPTIONS | tuning(called_from_python=True)
    try:
        return _taking_turns(_njit(cache=True, **options)(function))
    except RuntimeError:
        return _njit(**options)(function)


def _taking_turns(dispatcher: Any) -> Compiled:
    """Of several processes that need a kernel, one compiles it and the others load it. Numba expects one writer."""
    compile_or_load = dispatcher.compile
    path = Path(dispatcher.stats.cache_path) / f"{dispatcher.__name__}.lock"

    def in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # where locks fail or one is stuck, it goes without
                stack.enter_context(FileLock(path, timeout=_LONGEST_WAIT))
            return compile_or_load(signature)

    dispatcher.compile = in_turn
    return dispatcher


@cache
def _digest(module: str) -> str:
    values = list(vars(sys.modules[module]).values())
    callees = {value.py_func.__module__ for value in values if is_jitted(value)}
    callees |= {value.__module__ for value in values if isinstance(value, type) and hasattr(value, "_fields")}
    digest = hashlib.sha256(Path(sys.modules[module].__file__ or __file__).read_bytes())
    for name in _FOUNDATIONS:
        digest.update(Path(__file__).with_name(name).read_bytes())
    for callee in sorted(callees - {module}):
        digest.update(_digest(callee).encode())
    return digest.hexdigest()[:8]
