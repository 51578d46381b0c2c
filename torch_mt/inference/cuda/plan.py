"""The launches of one kind of call, worked out once. Later calls only supply new addresses.

Triton takes several times as long to bind the arguments of a launch as a GPU takes to run it on a thousand rows, and
each allocation takes as long as a launch. So a plan keeps the compiled kernels, and its arrays share one allocation.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.compiler import CompiledKernel
from triton.runtime import driver

from . import constants as const

_LINE = 32  # values, to which each array of a plan is aligned


class Slot(NamedTuple):
    """Stands for a tensor or a number that each run supplies, by its position among the arguments of `Plan.run`."""

    position: int


class Array(NamedTuple):
    """Stands for contiguous values that live only during a run: float32, or a vector of int64."""

    start: int
    shape: tuple[int, ...]
    integers: bool = False

    def rows(self, first: int, count: int) -> "Array":
        return Array(self.start + first * self.shape[-1], (count, self.shape[-1]))

    def within(self, memory: Tensor) -> Tensor:
        if self.integers:
            return memory[self.start : self.start + 2 * self.shape[0]].view(torch.int64)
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
    pick: Callable[[tuple], tuple]  # its arguments, from the list that `Plan._repeat` makes for all launches


def _launch(kernel: Any, grid: tuple[int, ...], arguments: list, options: dict[str, Any]) -> Any:
    return kernel[grid](*arguments, **options)


def _run_through_triton(step: _Step, given: tuple, memory: Tensor) -> Any:
    """Run a step, and return its kernel if that was compiled."""
    if step.options is None:
        step.function(*step.resolved(given, memory))
        return None
    binary = _launch(step.function, step.grid, step.resolved(given, memory), step.options)
    return binary if isinstance(binary, CompiledKernel) else None  # which it is not in Triton's interpreter


class Plan:
    """A list of launches. The tensors of all its runs must agree in dtype, device, size and alignment."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._size = 0
        self._starts: list[int] = []  # of its arrays
        self._bound: list[_Bound | _Step] = []

    @property
    def has_run(self) -> bool:
        """Whether its kernels are compiled and loaded."""
        return bool(self._bound)

    def empty(self, *shape: int) -> Array:
        array = Array(self._size, shape)
        self._starts.append(self._size)
        self._size += -(-math.prod(shape) // _LINE) * _LINE
        return array

    def integers(self, count: int) -> Array:
        return Array(self.empty(2 * count).start, (count,), True)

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
        binaries = [_run_through_triton(step, given, memory) for step in self._steps]
        if any(binary is not None for binary in binaries):
            self._bind(binaries, len(given))
        return None

    def _bind(self, binaries: list[Any], slots: int) -> None:
        """Lay the arguments out as Triton does for `binary.run`. Before Triton 3.3 that takes no constants."""
        fixed: list[Any] = []

        def place(own: Any) -> int:
            if type(own) is Slot:
                return own.position
            if type(own) is Array:
                return slots + 1 + self._starts.index(own.start)
            fixed.append(own.data_ptr() if isinstance(own, Tensor) else own)
            return slots + len(self._starts) + len(fixed)

        def bound(step: _Step, binary: CompiledKernel) -> _Bound:
            named = zip(step.function.arg_names, step.arguments, strict=True)
            head = [*(*step.grid, 1, 1)[:3], Slot(slots), binary.function, binary.packed_metadata, None, None, None]
            taken = (own for name, own in named if name in binary.src.signature)
            return _Bound(binary, binary.run, itemgetter(*map(place, (*head, *taken))))

        steps = [step if own is None else bound(step, own) for step, own in zip(self._steps, binaries, strict=True)]
        self._stream_of, self._fixed, self._bound = driver.active.get_current_stream, fixed, steps

    def _repeat(self, given: tuple, memory: Tensor) -> None:
        base = memory.data_ptr()
        values = (
            *[own if isinstance(own, float) else own.data_ptr() for own in given],
            self._stream_of(memory.get_device()),
            *[base + 4 * start for start in self._starts],
            *self._fixed,
        )
        for step in self._bound:
            if isinstance(step, _Bound):
                step.launch(*step.pick(values))
            else:
                step.function(*step.resolved(given, memory))
