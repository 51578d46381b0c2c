"""The two decorators that compile our kernels."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

Compiled = Callable[..., Any]


class _RolledLower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _RolledLowering(NativeLowering):
    _name = "torch_mt_rolled_lowering"
    lowering_class = _RolledLower


class _Rolled(CompilerBase):
    """Numba's pipeline with loops left as written. Ours are vectorised by hand and mostly a few turns long,
    so LLVM's unrolling only slows them down, and their compilation too."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_RolledLowering if step is NativeLowering else step, name) for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_njit: Any = numba.njit  # its stubs lack the options used here
# Sums may be reordered, but NaN and infinity keep their meaning: the kernels test for them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_OPTIONS |= {"pipeline_class": _Rolled, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel. It allocates nothing, so it skips reference counts, which threads fight over."""
    return _njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Compiled:
    """A part of a kernel that is too large to be inlined."""
    return _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Compiled:
    """A serial kernel for Python to call, cached on disk wherever a folder is writable."""
    # Numba's cache watches the kernel's own file alone. The digest covers the files it calls into.
    function.__qualname__ += "_" + _digest(function.__module__)
    try:
        return _njit(cache=True, _nrt=True, **_OPTIONS)(function)
    except RuntimeError:
        return _njit(_nrt=True, **_OPTIONS)(function)


@cache
def _digest(module: str) -> str:
    values = list(vars(sys.modules[module]).values())
    callees = {value.py_func.__module__ for value in values if isinstance(value, Dispatcher)}
    callees |= {value.__module__ for value in values if isinstance(value, type) and hasattr(value, "_fields")}
    digest = hashlib.sha256()
    for file in (sys.modules[module].__file__ or __file__, __file__, Path(__file__).with_name("simd.py")):
        digest.update(Path(file).read_bytes())
    for callee in sorted(callees - {module}):
        digest.update(_digest(callee).encode())
    return digest.hexdigest()[:8]
