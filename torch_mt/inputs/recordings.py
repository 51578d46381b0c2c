"""Arrays of any type and layout as recordings [N, C, *axes], read a box at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .arrays import Shape, is_complex, real_array, refuse_dict
from .columns import ColumnNames, ColumnRequest
from .dataframes import FrameValues, choose_columns, is_dataframe

SLIDING = "TZYX"  # the axes along which windows slide, in the order in which a model takes them
Box = tuple[range, ...]  # the places along each axis
_NAMES = {
    "N": "n|trials?|epochs?|members?|realizations?",
    "C": "c|chan|channels?|bands?|wavelengths?|energy(?: loss)?|components?|sensors?|coils?",
    "T": "t|(?:valid_)?times?|frames?",
    "Z": "z|depth|levels?|lev|altitude|slices?",
    "Y": "y|height|lat|latitude|rows?",
    "X": "x|width|lon|longitude|columns?|cols?",
}
_LETTERS = "N (samples), C (channels), and T, Z, Y and X, along which windows slide"


def letters_for(names: list[str]) -> str | None:
    """The letters for axes of these names, or None unless all are known and no two mean the same."""
    letters = "".join(letter for name in names for letter, usual in _NAMES.items() if re.fullmatch(usual, name.lower()))
    return letters if len(set(letters)) == len(letters) == len(names) > 0 else None


def checked_axes(axes: Any, shape: Shape, name: str = "axes") -> str:
    """Check that `axes` has a letter for each axis of this shape, and return it in capitals."""
    letters = axes.upper() if isinstance(axes, str) else "?"
    if not set(letters) <= set("NC" + SLIDING) or len(set(letters)) != len(letters):
        raise ValueError(f"{name} must be made of the letters {_LETTERS}, each at most once; found {axes!r}")
    if len(letters) != len(shape):
        raise ValueError(f"{name} {axes!r} has {len(letters)} letters, but the data has shape {list(shape)}")
    return letters


def has_channels(shape: Shape, axes: str, channels: int) -> bool:
    """Whether an array of this shape can have these axes, and then has so many channels."""
    return len(axes) == len(shape) and dict(zip(axes, shape, strict=True)).get("C", 1) == channels


def aligned_map(mask: Any, axes: str, shape: Shape, name: str = "the mask") -> tuple[Any, str]:
    """A map of the data, and the letters of its axes: all of the data's, or without some of N, C and T."""
    mask = mask if hasattr(mask, "shape") and not hasattr(mask, "iloc") else np.asarray(mask)
    sizes = dict(zip(axes, shape, strict=True))
    for left_out in ("", "N", "C", "NC", "T", "NT", "CT", "NCT"):
        letters = "".join(letter for letter in axes if letter not in left_out)
        if len(letters) == len(mask.shape) and all(
            n in (1, sizes[a]) for a, n in zip(letters, mask.shape, strict=True)
        ):
            return mask, letters
    raise ValueError(
        f"{name} has shape {list(mask.shape)}, expected that of the data, {list(shape)} with the axes {axes}. "
        "It may lack N, C or T, or have a length of 1 along any axis"
    )


class RecordingMask:
    """Where an array with these axes holds data: false or 0 where it does not."""

    def __init__(self, mask: Any, axes: str, shape: Shape) -> None:
        self._axes = axes
        self._mask, self._letters = aligned_map(mask, axes, shape)

    def __getitem__(self, index: tuple[slice, ...]) -> Tensor:
        """Booleans that broadcast to this part of the array. Those of a tensor stay on its device."""
        places = dict(zip(self._axes, index, strict=True))
        selection = (places[a] if n > 1 else slice(None) for a, n in zip(self._letters, self._mask.shape, strict=True))
        part = self._mask[tuple(selection)]
        part = part if isinstance(part, Tensor) else torch.tensor(real_array(part, "the mask"), device="cpu")
        return ((part != 0) & (part == part))[tuple(slice(None) if a in self._letters else None for a in self._axes)]

    def of_samples(self, which: slice) -> Tensor:
        """Booleans that broadcast to these samples, with the axis N first."""
        index = tuple(which if letter == "N" else slice(None) for letter in self._axes)
        return self[index].movedim(self._axes.index("N"), 0)


class Recording:
    """An array that can be sliced, such as a memory map or an HDF5 dataset, with a letter for each of its axes.

    It reads as floats [N, C, *axes], with the real parts of complex channels first, and then the imaginary ones.
    Where its `mask` says that there is no data, it reads as NaN. `names` are those of its channels.
    """

    def __init__(
        self, array: Any, axes: str, name: str = "the data", mask: Any = None, names: ColumnNames | None = None
    ) -> None:
        self.array, self.name, self.names = array, name, names
        self.axes = checked_axes(axes, tuple(array.shape))
        if 0 in array.shape:
            raise ValueError(f"{name} is empty: its shape is {list(array.shape)}")
        sizes = dict(zip(self.axes, array.shape, strict=True))
        self.sliding = "".join(letter for letter in SLIDING if letter in sizes)
        if not self.sliding:
            raise ValueError(f"axes {axes!r} names none to slide along: windows need one of {', '.join(SLIDING)}")
        self._order = [self.axes.index(letter) for letter in "NC" + self.sliding if letter in sizes]
        self.is_complex = is_complex(array[(slice(0, 1),) * len(axes)])
        self.count: int = sizes.get("N", 1)
        self.channels: int = sizes.get("C", 1) * (1 + self.is_complex)
        self.extent: Shape = tuple(sizes[letter] for letter in self.sliding)
        self.shape = (self.count, self.channels, *self.extent)
        self.mask = None if mask is None else RecordingMask(mask, self.axes, tuple(array.shape))

    @classmethod
    def of(cls, array: Any, batch: bool = True, name: str = "the data", mask: Any = None) -> "Recording":
        """Wrap an array [N, C, *axes], or [C, *axes] if it is no `batch`."""
        lead = "NC" if batch else "C"
        if not 0 < len(array.shape) - len(lead) <= len(SLIDING):
            form = f"[{', '.join(lead)}, *axes]"
            raise ValueError(
                f"{name} must have shape {form} with one to four axes, found {list(array.shape)}. "
                f"One series of T values is [{'1, ' * len(lead)}T]"
            )
        return cls(array, lead + SLIDING[len(lead) - len(array.shape) :], name, mask)

    def index(self, samples: range, box: Box) -> tuple[slice, ...]:
        """The index of these samples and this box in the array's own layout."""
        places = {
            letter: slice(span.start, span.stop)
            for letter, span in zip("N" + self.sliding, (samples, *box), strict=True)
        }
        return tuple(places.get(letter, slice(None)) for letter in self.axes)

    def arranged(self, part: Tensor) -> Tensor:
        """A part of the array as [N, C, *axes]."""
        part = part.permute(self._order)[tuple(slice(None) if letter in self.axes else None for letter in "NC")]
        return torch.cat([part.real, part.imag], 1) if self.is_complex else part

    def given(self, index: tuple[slice, ...]) -> Tensor:
        """A part of the array as it is, on the CPU. It may share the array's memory."""
        values = real_array(self.array[index], self.name, pairs=True)
        part = torch.from_numpy(values if values.flags.writeable else values.copy())
        return torch.view_as_complex(part) if self.is_complex else part

    def masked(self, part: Tensor, index: tuple[slice, ...], elsewhere: Tensor | None = None) -> Tensor:
        """Mask a part of the array: where the mask is false it gets NaN, or the values of `elsewhere`."""
        if self.mask is None:
            return part
        mask = self.mask[index]
        nothing = complex(math.nan, math.nan) if self.is_complex else math.nan
        return part.where(mask.to(part.device, non_blocking=mask.is_cpu), nothing if elsewhere is None else elsewhere)

    def read(self, samples: range, box: Box) -> Tensor:
        """Read a box of some samples as [N, C, *axes] on the CPU. The result may share the array's memory."""
        index = self.index(samples, box)
        return self.arranged(self.masked(self.given(index), index))

    def holds_nan(self) -> bool:
        return bool(self.read(range(self.count), tuple(map(range, self.extent))).isnan().any())

    def laid_out(self, values: Tensor) -> Tensor:
        """Bring values [N, C, *axes] back into the array's own layout."""
        values = torch.complex(*values.chunk(2, 1)) if self.is_complex else values
        values = values[tuple(slice(None) if letter in self.axes else 0 for letter in "NC")]
        return values.permute(np.argsort(self._order).tolist())

    def __getitem__(self, samples: slice) -> ndarray:
        return self.read(range(self.count)[samples], tuple(map(range, self.extent))).numpy()


@dataclass
class Recordings:
    """A batch [N, C, *axes] or an iterable of [C, *axes]; or, with `axes`, an array or an iterable of that layout."""

    data: Any
    axes: str | None = None
    name: str = "the data"
    mask: Any = None  # for all of them, or a list with one for each
    names: ColumnNames | None = None  # by which the columns of DataFrames are matched; by default those of the first

    @property
    def rereadable(self) -> bool:
        return not isinstance(self.data, Iterator)

    def _one(self, array: Any, batch: bool, name: str, mask: Any) -> Recording:
        if isinstance(array, Recording):
            return array
        refuse_dict(array, name)
        if is_dataframe(array) and str(self.axes).upper()[1:] == "C":
            choice = choose_columns(array, ColumnRequest(self.names, labels=[], by_position_too=True))
            self.names = self.names or choice.names
            return Recording(FrameValues(array, choice.places)[:], str(self.axes), name, mask, self.names)
        array = np.asarray(array) if hasattr(array, "iloc") or not hasattr(array, "shape") else array
        return Recording.of(array, batch, name, mask) if self.axes is None else Recording(array, self.axes, name, mask)

    def __iter__(self) -> Iterator[Recording]:
        refuse_dict(data := self.data, self.name)
        if hasattr(data, "shape"):
            yield self._one(data, True, self.name, self.mask)
            return
        if isinstance(data, str | bytes) or not isinstance(data, Iterable):
            raise ValueError(f"{self.name} must be an array or an iterable of arrays, found {type(data).__name__}")
        batches = isinstance(data, torch.utils.data.DataLoader) and data.batch_sampler is not None
        for_each = isinstance(self.mask, list | tuple) and all(hasattr(item, "shape") for item in self.mask)
        for number, item in enumerate(data):
            if for_each and number >= len(self.mask):
                raise ValueError(f"there are {len(self.mask)} masks, and more recordings: pass one for each")
            mask = self.mask[number] if for_each else self.mask
            labelled = isinstance(item, tuple | list) and item and getattr(item[0], "ndim", 0) > 1
            yield self._one(item[0] if labelled else item, batches, f"recording {number} of {self.name}", mask)


def check_not_infinite(values: Tensor, name: str) -> None:
    if values.isinf().any():
        raise ValueError(f"{name} holds infinity: make it NaN, or leave it out by a mask (--mask)")


def _share_values(x: Any, out: Any) -> bool:
    if isinstance(x, Tensor) and isinstance(out, Tensor):
        return x.device == out.device and x.data_ptr() == out.data_ptr()
    if isinstance(x, np.memmap) and isinstance(out, np.memmap) and x.filename == out.filename:
        return x.offset == out.offset
    if isinstance(x, ndarray) and isinstance(out, ndarray):
        return np.may_share_memory(x, out)
    return hasattr(x, "id") and hasattr(out, "id") and x == out  # two handles of one HDF5 dataset


def check_output(x: Any, out: Any) -> None:
    """Check that `out`, if it is given, can take the result for x."""
    if out is None:
        return
    if tuple(out.shape) != tuple(x.shape) or is_complex(out) != is_complex(x):
        raise ValueError(f"out is {out.dtype} of shape {list(out.shape)}, but the input {x.dtype} of {list(x.shape)}")
    if not (out.is_floating_point() or out.is_complex() if isinstance(out, Tensor) else out.dtype.kind in "fc"):
        raise ValueError(f"out is {out.dtype}, and must hold floats: rounding would put some of the noise back")
    if out is x or _share_values(x, out):
        raise ValueError("out must not be the input: each tile needs the noisy values around it")
