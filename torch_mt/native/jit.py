"""The decorators that compile our kernels.

A part is compiled anew for each type that it is called with. So kernels widen an int32 that they pass on, by `+ 0`.
"""

import gc
import hashlib
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.extending import is_jitted
from tqdm import tqdm

from .numba_private import lean_compilation, on_compilation, tuning, without_literals

Compiled = Callable[..., Any]

# Sums may be reordered, but NaN and infinity keep their meaning: the kernels test for them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}} | lean_compilation()
# The files that every kernel depends on.
_FOUNDATIONS = ("bundle.py", "jit.py", "numba_private.py", "simd.py", "threads.py")
_LONGEST_WAIT = 120  # seconds; several times what the largest kernel takes to compile


@cache
def _announce_compilation() -> None:
    """Say, once in a process, why the first use takes so long."""
    with tqdm.external_write_mode(sys.stderr, nolock=True):
        logging.getLogger("torch_mt").warning("torch_mt is compiling its kernels, for this first use only")


@contextmanager
def _compiling() -> Iterator[None]:
    """Our kernels use vector instructions and cannot run as Python, so NUMBA_DISABLE_JIT does not apply to them."""
    config: Any = numba.config
    disabled, config.DISABLE_JIT, collecting = config.DISABLE_JIT, False, gc.isenabled()
    gc.disable()  # or it would search all of torch's objects, again and again
    try:
        with on_compilation(_announce_compilation):
            yield
    finally:
        config.DISABLE_JIT = disabled or config.DISABLE_JIT  # another thread may have been inside meanwhile
        if collecting:
            gc.enable()


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    njit: Any = numba.njit  # its stubs lack the options used here
    with _compiling():
        return njit(**_OPTIONS, **options)(function)


def inline(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel."""
    return without_literals(_jitted(function, **tuning(called_from_python=False, inlined=True)))


def routine(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel that is too large to be inlined."""
    return without_literals(_jitted(function, **tuning(called_from_python=False)))


def kernel(function: Callable[..., Any]) -> Compiled:
    """A serial kernel for Python to call, cached on disk wherever a folder is writable.

    It skips reference counts, which threads fight over, so it allocates and returns no array.
    """
    # Numba's cache watches the kernel's own file alone. The digest covers the files it calls into, and the constants.
    function.__qualname__ += "_" + _digest(function.__module__)
    options = tuning(called_from_python=True)
    try:
        dispatcher = _taking_turns(_jitted(function, cache=True, **options))
    except RuntimeError:
        dispatcher = _jitted(function, **options)
    dispatcher.compile = _compiling()(dispatcher.compile)
    return dispatcher


def for_types_of(dispatcher: Any, *arguments: object) -> Compiled:
    """A kernel that takes only arguments of these types. Telling types apart is a tenth of a call on one row."""
    types = tuple(map(numba.typeof, arguments))
    return dispatcher.get_overload(types) if types in dispatcher.signatures else dispatcher.compile(types)


def _taking_turns(dispatcher: Any) -> Any:
    """Let one of several processes compile a kernel while the others wait and load it. Numba expects one writer."""
    compile_or_load = dispatcher.compile
    path = Path(dispatcher.stats.cache_path) / f"{dispatcher.__name__}.lock"

    def in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # where locks fail or one is stuck, it goes without
                stack.enter_context(FileLock(path, timeout=_LONGEST_WAIT))
            return compile_or_load(signature)

    dispatcher.compile = in_turn
    return dispatcher


def _constants(module: str) -> bytes:
    """Numba compiles their values in, wherever they were defined."""
    named = vars(sys.modules[module]).items()
    return repr([pair for pair in named if pair[0].isupper() and isinstance(pair[1], (Number, str))]).encode()


@cache
def _digest(module: str) -> str:
    values = list(vars(sys.modules[module]).values())
    callees = {value.py_func.__module__ for value in values if is_jitted(value)}
    callees |= {value.__module__ for value in values if isinstance(value, type) and hasattr(value, "_fields")}
    digest = hashlib.sha256(Path(sys.modules[module].__file__ or __file__).read_bytes())
    digest.update(_constants(module))
    for name in _FOUNDATIONS:
        digest.update(Path(__file__).with_name(name).read_bytes())
    for callee in sorted(callees - {module}):
        digest.update(_digest(callee).encode())
    return digest.hexdigest()[:8]
