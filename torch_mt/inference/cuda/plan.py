"""The launches of one kind of call, worked out once. Later calls only supply new addresses.

Triton takes several times as long to bind the arguments of a launch as a GPU takes to run it on a thousand rows, and
each allocation takes as long as a launch. So a plan keeps the compiled kernels, and its arrays share one allocation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from triton.compiler import CompiledKernel
from triton.runtime import driver

from . import constants as const

_OWN = -1  # the slot of the plan's own allocation
_LINE = 32  # values, to which each of its arrays is aligned
_STREAM = 3  # its place among the arguments of a compiled kernel, after the grid


class Slot(NamedTuple):
    """Stands for a tensor or a number that each run supplies, by its position among the arguments of `Plan.run`."""

    position: int


class Array(NamedTuple):
    """Stands for contiguous float32 values that live only during a run."""

    start: int
    shape: tuple[int, ...]

    def rows(self, first: int, count: int) -> "Array":
        return Array(self.start + first * self.shape[-1], (count, self.shape[-1]))

    def within(self, memory: Tensor) -> Tensor:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return memory.as_strided(self.shape, strides, self.start)


class _Step(NamedTuple):
    """A launch, or without a grid a function of tensors."""

    function: Any
    arguments: tuple
    grid: tuple[int, ...] = ()
    options: dict[str, Any] | None = None

    def resolved(self, given: tuple, memory: Tensor) -> list:
        return [
            given[own.position] if type(own) is Slot else own.within(memory) if type(own) is Array else own
            for own in self.arguments
        ]


class _Bound(NamedTuple):
    """A launch of a compiled kernel, with addresses in the place of tensors."""

    binary: CompiledKernel  # which stays loaded while it is held
    launch: Callable[..., None]
    arguments: list
    changing: list[tuple[int, int, int]]  # the place among the arguments, the slot, and the bytes into that


def _launch(kernel: Any, grid: tuple[int, ...], arguments: list, options: dict[str, Any]) -> Any:
    return kernel[grid](*arguments, **options)


def _bound(step: _Step, binary: CompiledKernel) -> _Bound:
    """Lay the arguments out as Triton does for `binary.run`. Before Triton 3.3 that takes no constants."""
    named = zip(step.function.arg_names, step.arguments, strict=True)
    taken = [own.data_ptr() if isinstance(own, Tensor) else own for name, own in named if name in binary.src.signature]
    arguments = [*(*step.grid, 1, 1)[:3], None, binary.function, binary.packed_metadata, None, None, None, *taken]
    given = [(place, own.position, 0) for place, own in enumerate(arguments) if type(own) is Slot]
    arrays = [(place, _OWN, 4 * own.start) for place, own in enumerate(arguments) if type(own) is Array]
    return _Bound(binary, binary.run, arguments, given + arrays)


def _run_through_triton(step: _Step, given: tuple, memory: Tensor) -> _Bound | _Step:
    """Run a step, and return the quickest way to run it again."""
    if step.options is None:
        step.function(*step.resolved(given, memory))
        return step
    binary = _launch(step.function, step.grid, step.resolved(given, memory), step.options)
    return _bound(step, binary) if isinstance(binary, CompiledKernel) else step


class Plan:
    """A list of launches. The tensors of all its runs must agree in dtype, device, size and alignment."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._size = 0
        self._bound: list[_Bound | _Step] = []

    @property
    def has_run(self) -> bool:
        """Whether its kernels are compiled and loaded."""
        return bool(self._bound)

    def empty(self, *shape: int) -> Array:
        array = Array(self._size, shape)
        self._size += -(-math.prod(shape) // _LINE) * _LINE
        return array

    def launch(self, kernel: Any, grid: tuple[int, ...], options: dict[str, Any], *arguments: Any) -> None:
        self._steps.append(_Step(kernel, (*arguments, const.DIGEST), grid, options))

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        self._steps.append(_Step(function, arguments))

    def run(self, *given: Any) -> None:
        """Run on the current device and stream. The plan's arrays take the device and dtype of the first argument."""
        memory = given[0].new_empty(self._size)
        if self._bound:
            try:
                return self._repeat(given, memory)
            except TypeError:  # from the first launch, should a later Triton take its arguments in another way
                pass
        steps = [_run_through_triton(step, given, memory) for step in self._steps]
        if any(isinstance(step, _Bound) for step in steps):  # which none is in Triton's interpreter
            self._stream_of, self._bound = driver.active.get_current_stream, steps
        return None

    def _repeat(self, given: tuple, memory: Tensor) -> None:
        addresses = [own if isinstance(own, float) else own.data_ptr() for own in (*given, memory)]
        stream = self._stream_of(memory.get_device())
        for step in self._bound:
            if isinstance(step, _Step):
                step.function(*step.resolved(given, memory))
                continue
            arguments = step.arguments.copy()
            arguments[_STREAM] = stream
            for place, slot, offset in step.changing:
                arguments[place] = addresses[slot] + offset
            step.launch(*arguments)
