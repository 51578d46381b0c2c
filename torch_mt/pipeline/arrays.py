"""`denoise`: from a noisy array to a clean one, in one call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..files.records import Path
from ..inputs.columns import ColumnRequest, listing
from ..inputs.dataframes import FrameValues, choose_columns, is_dataframe, with_columns
from ..inputs.recordings import SLIDING, check_output, checked_axes
from .applying import Application
from .learning import learn
from .opening import are_whole_samples, open_array
from .ranks import Job

_USUAL_AXES = {1: "T", 2: "TC"}


def _like(array: Any, values: ndarray) -> Any:
    """The values as the kind of array that was given, in its dtype if that is of floats."""
    if isinstance(array, Tensor):
        result = torch.from_numpy(values).to(array.device)
        return result.to(array.dtype) if array.is_floating_point() else result
    dtype = getattr(array, "dtype", None)
    values = values.astype(dtype, copy=False) if isinstance(dtype, np.dtype) and dtype.kind in "fc" else values
    if hasattr(array, "iloc"):
        return with_columns(array.to_frame(), [0], values[:, None]).iloc[:, 0].rename(array.name)
    if hasattr(array, "dims") and hasattr(array, "coords"):
        return array.copy(data=values)
    if not np.ma.isMaskedArray(array):
        return values
    unfilled = np.ma.getmaskarray(array) & np.isnan(values)
    return np.ma.array(np.where(unfilled, array.data, values), mask=unfilled, fill_value=array.fill_value)


def _column_names(given: Any) -> list[str]:
    """The names that `given` is or lists, if it is no array."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    return names if all(isinstance(name, str) for name in names) else []


def denoise(
    array: Any,
    axes: str | None = None,
    *,
    mask: Any = None,
    out: Any = None,
    columns: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    unclip: bool = True,
    log_dir: Path | None = None,
    progress: bool = False,
    **settings: Any,
) -> Any:
    """Learn from a noisy array, and give it back denoised, in its own type and layout. Integers become floats.

    Args:
        array: a NumPy array or memory map, a tensor, an HDF5 dataset, or a pandas or xarray object.
        axes: a letter for each of its axes: N for samples, C for channels, and T, Z, Y and X, along which windows
            slide. By default "T" for one axis and "TC" for two. "NC" are whole samples, for a `ManifoldDenoiser`.
        mask: false or 0 where there is no data. Those values take no part, and come back as they are. It has the
            array's shape, and may lack its axes N, C and T.
        out: an array of the same shape, such as a memory map or an HDF5 dataset, to take the result tile by tile.
        columns: a DataFrame's columns of values, as in `ManifoldDenoiser.fit`. By default they are found.
        labels: its columns that come back as they are, such as times and identifiers. By default they are found.
        unclip: whether to undo the bias of a recording's noise where that was clipped at the ends of the range.
        log_dir: a folder for a TensorBoard run.
        progress: whether to show a progress bar.
        settings: keywords of `WindowDenoiser`. A `noise_sample` has the same axes. `noise_scale` may name a
            DataFrame's column of errors, or list one for each column of values.
    """
    choice = None
    if is_dataframe(array) and not any(dtype.kind == "c" for dtype in array.dtypes):
        errors = _column_names(settings.get("noise_scale"))
        choice = choose_columns(array, ColumnRequest(columns=columns, labels=labels, errors=errors))
        if errors:
            settings["noise_scale"] = FrameValues(array, choose_columns(array, ColumnRequest(columns=errors)).places)[:]
        numeric = [name for name in choice.labels if name in array and name not in errors]
        numeric = [name for name in numeric if array[name].dtype.kind in "fiu"]
        if numeric and columns is None and labels is None:
            warn(f"the columns {listing(numeric)} are taken for labels; pass labels= or columns= to settle it")
        values = FrameValues(array, choice.places)[:]
    elif hasattr(array, "iloc") and array.ndim == 1 and array.dtype.kind != "c":
        values = FrameValues(array.to_frame(), [0])[:][:, 0]
    else:
        values = array if hasattr(array, "shape") and not hasattr(array, "iloc") else np.asarray(array)
    if _column_names(settings.get("noise_scale")):
        raise ValueError("noise_scale names a column, and only a DataFrame has such: pass the values of the errors")
    if axes is None and len(values.shape) not in _USUAL_AXES:
        raise ValueError(f'the array has shape {list(values.shape)}: name its axes, as in axes="ZYX" or axes="YXC"')
    axes = checked_axes(_USUAL_AXES[len(values.shape)] if axes is None else axes, tuple(values.shape))
    if set(axes) <= set("NC") and not are_whole_samples(axes):
        raise ValueError(f"axes {axes!r} names neither one to slide along, of {', '.join(SLIDING)}, nor both N and C")
    check_output(values, out)
    if axes == "CN" and settings.get("noise_sample") is not None:
        settings["noise_sample"] = settings["noise_sample"][...].T

    job = Job(values.device if isinstance(values, Tensor) else torch.device("cpu"))
    source = open_array(values, axes, mask, choice and choice.names)
    denoiser = learn([source], settings, job, is_kept=False, log_dir=log_dir, progress=progress)
    fills_gaps = bool(settings.get("allow_missing"))
    application = Application(
        denoiser, source, job, is_training_data=True, unclip=unclip, fills_gaps=fills_gaps, progress=progress
    )
    result = np.empty(application.shape, source.dtype) if out is None else out
    for index, part in application.parts():
        result[index] = torch.from_numpy(part) if isinstance(result, Tensor) else part
    if out is not None:
        return out
    if is_dataframe(array):
        return with_columns(array, choice.places if choice else list(range(array.shape[1])), result)
    return _like(array, result)
