"""`denoise`: from a noisy array to a clean one, in one call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..files.records import Path
from ..inputs.arguments import floating
from ..inputs.arrays import real_array
from ..inputs.recordings import SLIDING, Recording, check_output, checked_axes
from .denoiser import WindowDenoiser

_USUAL_AXES = {1: "T", 2: "TC"}


def sample_like(sample: Any, axes: str) -> Recording:
    """A recording of the noise alone, which has the data's axes, or all of them but N."""
    sample = sample if hasattr(sample, "shape") and not hasattr(sample, "iloc") else np.asarray(sample)
    return Recording(sample, axes if len(sample.shape) == len(axes) else axes.replace("N", ""), "noise_sample")


def _of_rows(values: Any, axes: str, mask: Any, options: dict[str, Any], settings: dict[str, Any]) -> Tensor:
    if len(axes) != 2:
        raise ValueError(f"axes {axes!r} names neither one to slide along, of {', '.join(SLIDING)}, nor both N and C")
    values = values[...]
    if mask is not None:
        series, everywhere = Recording(values, axes.replace("C", "T"), mask=mask), (slice(None),) * 2
        given = values if isinstance(values, Tensor) else series.given(everywhere)
        given = given if series.is_complex else floating(given)
        filled = _of_rows(series.masked(given, everywhere), axes, None, options, settings | {"allow_missing": True})
        filled = filled if settings.get("allow_missing") else filled.where(~given.isnan(), given)
        return series.masked(filled, everywhere, given)
    rows = values if axes == "NC" else values.T
    denoiser = ManifoldDenoiser(**settings).fit(rows, **options)
    result = denoiser.to(rows.device if isinstance(rows, Tensor) else "cpu")(rows)
    return result if axes == "NC" else result.T


def _like(array: Any, result: Tensor) -> Any:
    if isinstance(array, Tensor):
        return result
    values, dtype = result.numpy(), getattr(array, "dtype", None)
    values = values.astype(dtype, copy=False) if isinstance(dtype, np.dtype) and dtype.kind in "fc" else values
    if hasattr(array, "iloc"):
        names = {"columns": array.columns} if array.ndim == 2 else {"name": array.name}
        return type(array)(values, index=array.index, **names)
    if hasattr(array, "dims") and hasattr(array, "coords"):
        return array.copy(data=values)
    if not np.ma.isMaskedArray(array):
        return values
    unfilled = np.ma.getmaskarray(array) & np.isnan(values)
    return np.ma.array(np.where(unfilled, array.data, values), mask=unfilled, fill_value=array.fill_value)


def denoise(
    array: Any,
    axes: str | None = None,
    *,
    mask: Any = None,
    out: Any = None,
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
        log_dir: a folder for a TensorBoard run.
        progress: whether to show a progress bar.
        settings: keywords of `WindowDenoiser`. A `noise_sample` has the same axes.
    """
    values = array if hasattr(array, "shape") and not hasattr(array, "iloc") else np.asarray(array)
    if hasattr(array, "iloc") and values.dtype.kind not in "fc":
        values = real_array(values, "the table")
    if axes is None and len(values.shape) not in _USUAL_AXES:
        raise ValueError(f'the array has shape {list(values.shape)}: name its axes, as in axes="ZYX" or axes="YXC"')
    axes = checked_axes(_USUAL_AXES[len(values.shape)] if axes is None else axes, tuple(values.shape))
    check_output(values, out)
    options: dict[str, Any] = {"log_dir": log_dir, "progress": progress}
    if set(axes) <= set("NC"):
        result = _of_rows(values, axes, mask, options, settings)
        if out is not None:
            out[...] = result if isinstance(out, Tensor) else result.cpu().numpy()
    else:
        if settings.get("noise_sample") is not None:
            settings["noise_sample"] = sample_like(settings["noise_sample"], axes)
        denoiser = WindowDenoiser(**settings).fit(values, axes=axes, mask=mask, **options)
        result = denoiser.to(values.device if isinstance(values, Tensor) else torch.device("cpu"))(
            values, axes=axes, mask=mask, out=out
        )
    return _like(array, result) if out is None else out
