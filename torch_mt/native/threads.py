"""Serial kernels on several threads.

Numba's own parallel mode resets torch's thread count and does not survive a fork. So each thread runs
the same kernel, and draws its next piece of work from a shared counter.

The threads are torch's own OpenMP team where it can be reached: that team spins for milliseconds after
every torch operation, and would take the cores from any other. Kernels never enter Python, whose lock and thread
states would cost as much as a hundred rows.
"""

import ctypes
import inspect
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import torch
from llvmlite import ir
from numba import types

from .jit import Compiled, inline, kernel, routine
from .simd import LINE, aligned_zeros, intrinsic, padded, take_ticket
from .torch_private import openmp_functions

T = TypeVar("T")
U = TypeVar("U")
_WORTH_A_THREAD = 1 << 19  # multiplications that take about as long as starting one
# A counter holds the tickets that were taken, the seats, and the address of a function that numbers the threads, or 0.
# Then come the tickets of each seat's run.
_SEATS, _NUMBERING = 1, 2
_APART = LINE // 2  # places from one run's tickets to the next's, so that they share no cache line
_first_process = os.getpid()  # OpenMP hangs in a forked child
_openmp, _thread_number = openmp_functions() or (0, 0)


@intrinsic
def _on_team(typing: Any, parallel: Any, threads: Any, body: Any, arguments: Any) -> Any:
    """Call `body(*arguments)`: here, or on so many threads if `parallel` is the address of `GOMP_parallel`."""
    call = typing.resolve_function_type(body, tuple(arguments), {})

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        with builder.goto_entry_block():
            slot = builder.alloca(values[3].type)
        builder.store(values[3], slot)
        task = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [slot.type]), builder.function.name + ".task")
        task.linkage = "internal"
        inside = ir.IRBuilder(task.append_basic_block())
        packed = inside.load(task.args[0])
        compiled = body.dispatcher.overloads[call.args]
        context.add_linking_libs([compiled.library])
        unpacked = [inside.extract_value(packed, n) for n in range(len(arguments))]
        context.call_internal_no_propagate(inside, compiled.fndesc, call, unpacked)
        inside.ret_void()

        count = ir.IntType(32)
        with builder.if_else(builder.icmp_unsigned("==", values[0], values[0].type(0))) as (alone, together):
            with alone:
                builder.call(task, [slot])
            with together:
                start = ir.FunctionType(ir.VoidType(), [task.type, slot.type, count, count]).as_pointer()
                builder.call(
                    builder.inttoptr(values[0], start), [task, slot, builder.trunc(values[1], count), count(0)]
                )

    return types.none(parallel, threads, body, arguments), generate


def shared(function: Callable[..., None]) -> Compiled:
    """A kernel for `share`, whose first argument is the counter. To call it alone, put 0 and 1 before that."""
    # The entry is written out, as Numba caches no closure over a compiled function, and is slow to take *arguments.
    names = ", ".join(inspect.signature(function).parameters)
    source = f"def {function.__name__}(parallel, threads, {names}): _on_team(parallel, threads, body, ({names}))"
    scope: dict[str, Any] = {"__name__": function.__module__, "_on_team": _on_team, "body": routine(function)}
    exec(compile(source, function.__code__.co_filename, "exec"), scope)
    return kernel(scope[function.__name__])


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """The thread pool of this process. A forked child inherits the parent's pool but none of its threads."""
    return ThreadPoolExecutor(os.cpu_count(), f"torch_mt-{pid}")


def threads_for(work: int) -> int:
    """How many of torch's threads so many multiplications merit."""
    return 1 if work < 2 * _WORTH_A_THREAD else min(torch.get_num_threads(), work // _WORTH_A_THREAD)


def zeros_for_threads(threads: int, shapes: list[tuple[int, ...]], dtype: type) -> list[np.ndarray]:
    """Scratch [threads, *shape] for each shape, as kernels allocate nothing. Give sizes that are whole cache lines."""
    sizes = [threads * math.prod(shape) for shape in shapes]
    memory = aligned_zeros((sum(sizes),), dtype)
    places = zip(accumulate(sizes), sizes, shapes, strict=True)
    return [memory[end - size : end].reshape(threads, *shape) for end, size, shape in places]


def scratch(threads: int, size: int, dtype: type) -> np.ndarray:
    """Zeros [threads, ≥ size], in rows that share no cache line."""
    return aligned_zeros((threads, padded(size, 2 * LINE)), dtype)


def new_counter(threads: int) -> np.ndarray:
    return np.zeros(_APART * (1 + threads), np.int64)


@intrinsic
def _result_of(_: Any, address: Any) -> Any:
    """Call a C function that takes nothing and returns an int."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.int32(address), generate


@inline
def take_seat(counter: np.ndarray) -> int:
    """A number below that of the threads, and another for each thread. In torch's team it is the thread's own."""
    return _result_of(counter[_NUMBERING]) if counter[_NUMBERING] else take_ticket(counter[_SEATS:])


@inline
def take_task(counter: np.ndarray, seat: int, tasks: int) -> int:
    """The next of so many tasks, or their number once none is left.

    Each seat goes through a run of its own before it helps with the others. torch splits a batch into the same runs,
    so rows tend to stay in one core's cache from an operation to the next.
    """
    seats = len(counter) // _APART - 1
    for other in range(seat, seat + seats):
        run = other % seats
        task = run * tasks // seats + take_ticket(counter[_APART * (1 + run) :])
        if task < (run + 1) * tasks // seats:
            return task
    return tasks


def share(task: Compiled, threads: int, *arguments: object) -> None:
    """Run a `shared` kernel on so many threads, with a new counter."""
    counter = new_counter(threads)
    if threads == 1:
        return task(0, 1, counter, *arguments)
    if _openmp and os.getpid() == _first_process:
        counter[_NUMBERING] = _thread_number
        return task(_openmp, threads, counter, *arguments)
    helpers = [_pool(os.getpid()).submit(task, 0, 1, counter, *arguments) for _ in range(threads - 1)]
    task(0, 1, counter, *arguments)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARALLEL = ctypes.CFUNCTYPE(None, _BODY, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def mapped(function: Callable[[T], U], parts: Sequence[T]) -> list[U]:
    """Apply a function that releases Python's lock to some parts, with one thread of torch's team for each.

    The team must enter Python for this, so each part should take a millisecond or more.
    """
    if len(parts) == 1 or not _openmp or os.getpid() != _first_process:
        return list(map(function, parts))
    left, results = iter(enumerate(parts)), [Future[U]() for _ in parts]

    def work(_: object) -> None:
        for n, part in left:
            try:
                results[n].set_result(function(part))
            except BaseException as error:  # it cannot pass through OpenMP
                results[n].set_exception(error)

    _PARALLEL(_openmp)(_BODY(work), None, len(parts), 0)
    return [result.result(0) for result in results]
