"""Results, written to any of the formats that are read."""

import gzip
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import warn_of_losses
from ..inputs.columns import listing
from . import images
from .atomic import replacing
from .formats import format_of, suffix_of
from .images.stack import StoredFrames, refilled
from .stored import Output, StoredArray
from .tables.table import tables_behind


def _left_out(output: Output, keeps_labels: bool) -> list[str]:
    """Name what the sources of an output held and a new file in another format does not."""
    lost = [other for source in output.sources for other in source.others]
    if not keeps_labels:
        lost += [f"the labels {listing(source.labels)}" for source in output.sources if source.labels]
        lost += ["the names of the columns" for source in output.sources if source.names and source.named_axis == 1]
    return lost


def _rewriter(path: Path, sources: Sequence[StoredArray]) -> Callable[[IO[bytes], Output], None] | None:
    """What writes the one source again around new values, if `path` asks for its format."""
    source = sources[0] if len(sources) == 1 else None
    if source and source.rewrite and source.path and format_of(source.path) is format_of(path):
        return source.rewrite
    return None


def _frames_behind(path: Path, sources: Sequence[StoredArray]) -> list[StoredFrames]:
    """The sources of an image file, which must all be the frames of one."""
    frames = [source for source in sources if isinstance(source, StoredFrames)]
    if not frames or len(frames) < len(sources) or len({source.path for source in frames}) > 1:
        raise ValueError(
            f"the input is not one image file, so {path} would lack what an image needs: write .npy or .h5"
        )
    return frames


def check_writable(
    path: Path, sources: Sequence[StoredArray], dtype: np.dtype, shape: Sequence[int] = (), floats: bool | None = None
) -> None:
    """Fail now if writing the result for these sources there would fail later."""
    if images.is_image(path):
        return images.check_floats(_frames_behind(path, sources)[0].content, path, floats)
    target = format_of(path)
    if target.write is None and not _rewriter(path, sources):
        raise ValueError(f"{path} needs the header of one input in the same format: write .npy or .h5")
    if len(sources) > 1 and isinstance(sources[0], StoredFrames) and sources[0].path == sources[1].path:
        raise ValueError(f"{path} holds one array, and {sources[0].path} has {len(sources)} series: write a TIFF")
    if dtype.kind == "c" and (target.has_labels or (suffix_of(path) == ".safetensors" and dtype.itemsize > 8)):
        raise ValueError(f"{path} cannot hold {dtype}: write .npy, .h5 or .mat")
    if target.has_labels and len(shape) > 2:
        raise ValueError(f"{path} is a table, and cannot hold the shape {list(shape)}: write .npy or .h5")


def write(path: Path, *outputs: Output, floats: bool | None = None) -> None:
    """Write one output, or one for each series of an image file, whose integers may become `floats`.

    One source of the same format is written again with the new values. Else a warning says what is left out.
    """
    if images.is_image(path):
        frames = _frames_behind(path, [source for output in outputs for source in output.sources])
        results = [(array, output.in_any_order().take((...,))) for array, output in zip(frames, outputs, strict=True)]
        return images.write_frames(refilled(results, floats, images.holds_floats(frames[0].content, path)), path)
    (output,) = outputs
    target, sources = format_of(path), () if output.turned else output.sources
    check_writable(path, sources, output.dtype)
    rewrite = _rewriter(path, sources)
    if target.has_labels and output.spool is not None and len(output.shape) == 1:  # a series is one column
        output = replace(output, shape=(*output.shape, 1))
    with replacing(path) as file, ExitStack() as stack:
        zipped = suffix_of(path).endswith(".gz")
        stream: Any = stack.enter_context(gzip.GzipFile("", "wb", 1, file, 0)) if zipped else file
        (rewrite or target.write)(stream, output)  # type: ignore[misc]
    if not rewrite:
        warn_of_losses(path, _left_out(output, target.has_labels and bool(tables_behind(output))))
