"""The first step: files and arrays, opened as whole samples or as recordings, with their columns in a model's order."""

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ..denoiser import ManifoldDenoiser
from ..errors import warn
from ..files import images
from ..files.formats import RECORDINGS, suffix_of
from ..files.images.stack import StoredFrames, arrays_of
from ..files.reading import FileRows, SliceableArray, arrays_in, opened, shards
from ..files.stored import FileOptions, StoredArray
from ..inputs.arrays import float_array
from ..inputs.columns import ColumnNames, ColumnRequest, listing, share_a_name
from ..inputs.recordings import SLIDING, Recording, RecordingMask, checked_axes, has_channels
from ..loading import AnyDenoiser
from ..windows.denoiser import WindowDenoiser


@dataclass
class WholeSamples:
    """Samples for a `ManifoldDenoiser`. It reads as an array [N, *shape], with NaN where the mask says "no data"."""

    rows: Any  # can be sliced by samples
    axes: str | None = None  # "NC" or "CN" if the user named them, and then the result has that layout too
    names: ColumnNames | None = None
    mask: RecordingMask | None = None
    files: list[StoredArray] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rows.shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the result: float32 or float64, or complex with such parts."""
        return self.given(slice(0, 1)).dtype

    def given(self, which: slice) -> ndarray:
        """Read some samples as floats, whatever the mask says."""
        return float_array(self.rows[which])

    def holds_data(self, which: slice) -> ndarray | None:
        """The mask of these samples, which broadcasts to them. None if there is no mask."""
        return None if self.mask is None else self.mask.of_samples(which).cpu().numpy()

    def __getitem__(self, which: slice) -> ndarray:
        values, holds_data = self.given(which), self.holds_data(which)
        if holds_data is None:
            return values
        return np.where(holds_data, values, complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan)


@dataclass
class OneRecording:
    """A recording for a `WindowDenoiser`, and the file's array that it reads, if any."""

    recording: Recording
    files: list[StoredArray] = field(default_factory=list)

    @property
    def axes(self) -> str:
        return self.recording.axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.recording.array.shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the result: float32 or float64, or complex with such parts."""
        return float_array(self.recording.array[(slice(0, 1),) * len(self.axes)]).dtype


Source = WholeSamples | OneRecording


def are_whole_samples(axes: str | None) -> bool:
    """Whether these axes name none along which a window slides."""
    return axes is not None and axes.upper() in ("NC", "CN")


def hold_recordings(paths: Sequence[Path]) -> bool:
    """Whether these files are of a format that holds a recording, and not samples."""
    first = shards(paths)[0]
    return images.is_image(first) or suffix_of(first) in RECORDINGS


def _names_of(model: AnyDenoiser | None) -> ColumnNames | None:
    return ColumnNames(model.columns, model.labels or []) if model is not None and model.columns else None


def mask_in(path: Path | None) -> SliceableArray | None:
    """The mask in a file. A table of one column is a mask of one axis."""
    if path is None:
        return None
    stored = opened(path, FileOptions())
    if stored.shape[1:] == (1,):
        column = stored.take((...,))[:, 0]
        stored = StoredArray(column.shape, column.__getitem__, path=path)
    return SliceableArray(stored)


def noise_scale_in(given: str | None, table: Path, options: FileOptions) -> tuple[Any, FileOptions]:
    """The map in the file that is `given`, or else in those columns of a table, and the options that leave them out."""
    if given is None or Path(given).is_file():
        return mask_in(Path(given)) if given else None, options
    names = next(csv.reader([given], skipinitialspace=True))
    try:
        errors = opened(table, replace(options, wanted=ColumnRequest(columns=names), gaps=True))
    except ValueError as error:
        raise ValueError(f"--noise-scale {given} is no file, and cannot be read as a column: {error}") from error
    if errors.names is None or len(errors.names.columns) != len(names):
        raise ValueError(f"--noise-scale {given} is neither a file nor a column of {table}")
    return SliceableArray(errors), replace(options, wanted=options.wanted._replace(errors=names))


# Whole samples


def _mask_of_samples(mask: Any, shape: tuple[int, ...], turned: bool) -> RecordingMask | None:
    """The mask for samples [N, *shape] that are stored with N first, or if `turned` with N last."""
    if mask is None:
        return None
    letters = "C" if len(shape) == 2 else ("C" + SLIDING)[1 - len(shape) :]
    return (
        RecordingMask(mask, letters + "N", (*shape[1:], shape[0]))
        if turned
        else RecordingMask(mask, "N" + letters, shape)
    )


def _check_samples_fit(rows: FileRows, model: ManifoldDenoiser) -> None:
    shape = list(model.noise.scale.shape)
    if rows.dtype.kind == "c" and shape[-1] == 2:
        shape = shape[:-1]
    found, expected = ([length for length in lengths if length > 1] for lengths in (rows.shape[1:], shape))
    if found != expected and list(rows.shape[1:]) != [math.prod(shape)]:
        message = f"the samples of {rows.paths[0]} have shape {list(rows.shape[1:])}, but the model's have {shape}"
        if rows.shape[0] in (math.prod(shape), shape[0]):
            message += (
                f": if its samples are in {'rows' if rows.options.turned else 'columns'}, say so with --samples-in"
            )
        raise ValueError(message)


def open_samples(
    paths: Sequence[Path], options: FileOptions, axes: str | None, mask: Any, model: ManifoldDenoiser | None = None
) -> WholeSamples:
    """The rows of files or folders as one set of samples, to learn from or for this `model`."""
    if axes is not None and not (are_whole_samples(axes) or axes.upper().startswith("N")):
        raise ValueError(f"the model is of whole samples, and --axes {axes} does not start with N, for their axis")
    options = replace(options, turned=options.turned or (axes or "").upper() == "CN", frames_apart=True)
    if model is not None and not options.turned:
        options = replace(
            options, wanted=options.wanted._replace(names=_names_of(model), size=model.noise.scale.numel())
        )
    rows = FileRows(paths, options)
    if axes is not None:
        axes = checked_axes(axes, rows.arrays[0].shape, "--axes")
    if model is not None:
        _check_samples_fit(rows, model)
    return WholeSamples(rows, axes, rows.names, _mask_of_samples(mask, rows.shape, options.turned), rows.arrays)


# Recordings


def _fits(shape: tuple[int, ...], axes: str, model: WindowDenoiser) -> bool:
    """Whether an array with these axes has the channels of the model, and as many axes to slide along."""
    sliding = sum(letter in SLIDING for letter in axes)
    return has_channels(shape, axes, model.channels) and sliding == len(model.window or ())


def _axes_for(stored: StoredArray, model: WindowDenoiser | None) -> str | None:
    """The axes of a file's array where the user named none: those that the model stored, or those of the file.

    A file that names the model's axes in another order knows its own layout best. One with an axis too many, such as
    a stack for a model of images, holds separate samples along it.
    """
    stated = stored.axes or ("T" if len(stored.shape) == 1 else "")
    if model is None:
        return stated or None
    learned = model.axes or ""
    candidates = [stated, learned] if sorted(stated) == sorted(learned) else [learned, stated]
    candidates += [stated.replace(letter, "N") for letter in "TZ" if "N" not in stated]
    usual = stated or (learned if len(learned) == len(stored.shape) else None)
    return next((axes for axes in candidates if _fits(stored.shape, axes, model)), usual)


def recording_of(
    stored: StoredArray, axes: str | None = None, mask: Any = None, names: ColumnNames | None = None
) -> OneRecording:
    """A file's array as a recording, by default with its own axes. `names` are those that it was matched to."""
    axes = axes or stored.axes
    if not axes:
        example = {2: "TC, CT or YX", 3: "ZYX, TYX or YXC"}.get(len(stored.shape), "TZYX or NCYX")
        raise ValueError(
            f"{stored.path} has shape {list(stored.shape)}, and does not say what its axes are: pass --axes with a "
            f"letter for each, such as {example}. N is samples, C channels, and windows slide along T, Z, Y and X"
        )
    axes = checked_axes(axes, stored.shape, "--axes")
    found = stored.names if stored.names and axes[stored.named_axis] == "C" else None
    if names and found and len(names.columns) > 1 and not share_a_name(found.columns, names.columns):
        warn(f"{stored.path} has none of the channels {listing(names.columns)}, so its own are taken in their order")
    return OneRecording(Recording(SliceableArray(stored), axes, str(stored.path), mask, found), [stored])


def each_recording(
    paths: Sequence[Path], options: FileOptions, axes: str | None, mask: Any = None, model: WindowDenoiser | None = None
) -> Iterator[OneRecording]:
    """The recordings in files or folders, with their channels in the order of the `model`, or else of the first.

    A file is opened only when its turn comes, as an image is held whole.
    """
    names = _names_of(model)
    options = replace(options, gaps=True, channels=options.channels if model is None else model.channels)
    for path in shards(paths):
        arrays = arrays_in(path, replace(options, wanted=options.wanted._replace(names=names, by_position_too=True)))
        first = arrays[0]
        unfit = model is not None and not (axes or _fits(first.shape, _axes_for(first, model) or "", model))
        if unfit and isinstance(first, StoredFrames):  # a model of images takes the frames one by one
            arrays = [*arrays_of(first.content, path, options.channels, apart=True)]
        for stored in arrays:
            source = recording_of(stored, axes or _axes_for(stored, model), mask, names)
            names = names or source.recording.names
            yield source


def open_noise_sample(path: Path, options: FileOptions, like: Source) -> Any:
    """A file of the noise alone, as `noise_sample` takes it. It has the layout of the data, with or without N."""
    if isinstance(like, WholeSamples):
        return rows_like([path], replace(options, key=None), like)
    names = like.recording.names
    stored = opened(path, replace(options, key=None, wanted=options.wanted._replace(names=names, by_position_too=True)))
    axes = like.axes if len(stored.shape) == len(like.axes) else like.axes.replace("N", "")
    return recording_of(stored, axes, None, names).recording


def options_like(options: FileOptions, like: WholeSamples) -> FileOptions:
    """The options for other files that have the same layout and the same columns of values, with whatever labels."""
    turned = like.rows.options.turned
    names, size = (None, None) if turned else (like.names, math.prod(like.shape[1:]))
    wanted = options.wanted._replace(names=names, size=size, columns=None, labels=None, targets=())
    return replace(options, turned=turned, wanted=wanted, frames_apart=True)


def rows_like(paths: Sequence[Path], options: FileOptions, like: WholeSamples) -> FileRows:
    """The samples of other files, with their columns matched to those of these samples."""
    return FileRows(paths, options_like(options, like))


def open_for(
    model: AnyDenoiser, paths: Sequence[Path], options: FileOptions, axes: str | None, mask: Any
) -> list[Source]:
    """Files, in the form that this model takes."""
    if isinstance(model, ManifoldDenoiser):
        return [open_samples(paths, replace(options, gaps=model.allow_missing), axes, mask, model)]
    if len(shards(paths)) > 1 or options.turned:
        raise ValueError("a model of windows denoises one file at a time, whose layout --axes tells")
    return [*each_recording(paths, options, axes, mask, model)]


def open_array(values: Any, axes: str, mask: Any = None, names: ColumnNames | None = None) -> Source:
    """An array that can be sliced, with a letter for each axis. `names` are those along its second axis."""
    names = names if axes[1:] == "C" else None
    if not are_whole_samples(axes):
        return OneRecording(Recording(values, axes, mask=mask, names=names))
    rows = values if axes == "NC" else values[...].T
    return WholeSamples(rows, axes, names, _mask_of_samples(mask, tuple(rows.shape), axes == "CN"))
