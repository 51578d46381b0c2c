"""What lets a user judge a result: a picture of what was removed, and the map of the noise level."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from ..files import images
from ..files.formats import RECORDINGS, format_of, suffix_of
from ..files.reading import SliceableArray
from ..files.stored import Output, Spool
from ..files.writing import check_writable, write
from ..inputs.recordings import Recording
from ..loading import AnyDenoiser
from ..windows.denoiser import WindowDenoiser, noise_levels
from ..windows.geometry import sections_of
from .opening import OneRecording, Source, are_whole_samples

_MOST_SHOWN = 1 << 22  # values


def picture_of(denoiser: AnyDenoiser, source: Source, output: Output, rate: float | None) -> Any:
    """Draw the middle of the first sample of a recording, or the first of whole samples as a series."""
    assert source.axes is not None
    stored, whole_samples = source.files[0], are_whole_samples(source.axes)
    axes = source.axes.replace("C", "T") if whole_samples else source.axes
    noisy, denoised = (Recording(SliceableArray(array), axes) for array in (stored, output.in_any_order()))
    sides = plots.sides_shown(noisy.extent, max(_MOST_SHOWN // noisy.channels, 1))
    box = tuple(range((n - side) // 2, (n + side) // 2) for n, side in zip(noisy.extent, sides, strict=True))
    values = noisy.read(range(1), box)
    level = noise_levels(denoiser, noisy, range(1), box)[0] if isinstance(denoiser, WindowDenoiser) else None
    names = denoiser.columns if denoiser.columns and len(denoiser.columns) == noisy.channels else ()
    units = stored.units if len(stored.units) in (1, noisy.channels) else ()
    title = f"{stored.path and stored.path.name}. Noise: {denoiser.noise.describe()}"
    captions = plots.Captions(title, noisy.sliding, names, units, rate or stored.rate, [span.start for span in box])
    return plots.recording(values[0], denoised.read(range(1), box)[0], level, captions)


def check_noise_map(path: Path, sources: list[Source]) -> None:
    """Fail before any work if no map of the level could be written there."""
    source, *others = sources
    if others or not isinstance(source, OneRecording):
        raise ValueError(
            "--noise-map needs one recording. For whole samples, `denoise --report` gives each one's level"
        )
    if images.is_image(path) or format_of(path).write is None:
        raise ValueError(f"{path} would round the map of the level: write .npy, .h5, .nii, .fits or .mrc")
    check_writable(path, source.files, np.dtype(np.float32), source.shape)


def write_noise_map(path: Path, denoiser: AnyDenoiser, source: Source) -> None:
    """Write the standard deviation of the noise in each value of a recording, in its layout and with its header."""
    assert isinstance(denoiser, WindowDenoiser) and isinstance(source, OneRecording)
    recording, dtype = source.recording, np.dtype(np.float32)
    spool = Spool(source.shape, dtype)
    for samples, box in sections_of(recording.shape, None):
        levels = recording.laid_out(noise_levels(denoiser, recording, samples, box))
        spool[recording.index(samples, box)] = levels.real.numpy()
    # The header of these formats says where the map lies. Another format would copy the data along with it.
    origin = source.files[0].path
    placed = origin and suffix_of(origin) in RECORDINGS and format_of(origin) is format_of(path)
    write(path, Output.of(spool, dtype, "noise_level", source.files if placed else (), source.axes))
