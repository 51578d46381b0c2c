"""Serial kernels on several threads.

Numba's own parallel mode resets torch's thread count and does not survive a fork. So each thread runs
the same GIL-free kernel, and draws its next piece of work from a shared counter.

The threads are torch's own OpenMP team where it can be reached: that team spins for milliseconds after
every torch operation, and would take the cores from any other.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch

from .jit import inline
from .linear import aligned_zeros
from .simd import LINE, padded, take_ticket
from .torch_private import openmp_parallel

_WORTH_A_THREAD = 1 << 20  # multiplications that take about as long as starting one
_TASK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_FIRST_PROCESS = os.getpid()  # OpenMP hangs in a forked child


def _find_openmp() -> Callable[..., None] | None:
    parallel = openmp_parallel()
    if parallel is not None:
        parallel.argtypes = (_TASK, ctypes.py_object, ctypes.c_uint, ctypes.c_uint)
        parallel.restype = None
    return parallel


_openmp = _find_openmp()
_call = _TASK(lambda task: task())


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool but none of its threads."""
    return ThreadPoolExecutor(os.cpu_count(), f"torch_mt-{pid}")


def threads_for(work: int) -> int:
    """How many of torch's threads so many multiplications merit."""
    return 1 if work < 2 * _WORTH_A_THREAD else min(torch.get_num_threads(), work // _WORTH_A_THREAD)


def scratch(threads: int, size: int, dtype: type) -> np.ndarray:
    """Zeros [threads, ≥ size], in rows that share no cache line. Kernels allocate nothing, so count no references."""
    return aligned_zeros((threads, padded(size, 2 * LINE)), dtype)


@inline
def take_seat(counter: np.ndarray) -> int:
    """A number below that of the threads, and another for each that asks."""
    return take_ticket(counter[1:])


def share(kernel: Callable[..., None], threads: int, *arguments: object) -> None:
    """Run `kernel(counter, *arguments)` on so many threads."""
    counter = np.zeros(2, np.int64)
    if threads == 1:
        return kernel(counter, *arguments)
    errors: list[BaseException] = []

    def task() -> None:
        try:
            kernel(counter, *arguments)
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)

    if _openmp is not None and os.getpid() == _FIRST_PROCESS:
        _openmp(_call, task, threads, 0)
    else:
        helpers = [_pool(os.getpid()).submit(task) for _ in range(threads - 1)]
        task()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]
