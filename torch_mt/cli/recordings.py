"""Recordings in files, for the commands that denoise by windows: their axes, their tiles and their output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
from numpy import ndarray
from tqdm import tqdm

from .. import WindowDenoiser
from ..files import images
from ..files.formats import suffix_of
from ..files.images.picture import Frames
from ..files.images.stack import planes_of, refilled, stacked
from ..files.reading import Sliced, is_shard, opened, shards
from ..files.stored import DEFAULT_KEY, Options, Output, Spool, StoredArray
from ..files.writing import check_writable, write
from ..inputs.columns import listing
from ..inputs.recordings import Recording, checked_axes
from ..native.team import Team

_WORDS = {"N": "samples", "C": "channels", "T": "time", "Z": "depth", "Y": "height", "X": "width"}


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and the data files of each folder, or failing any its images."""
    found = []
    for path in paths:
        pictures = (
            path.is_dir() and not any(map(is_shard, path.iterdir())) and any(map(images.is_image, path.iterdir()))
        )
        found += images.images_in(path) if pictures else shards([path])
    return found


def layout_flags(axes: str | None, samples_in: str | None) -> tuple[str | None, str | None]:
    """--axes and --samples-in, of which at most one is left. Along NC and CN no window slides: they are samples."""
    if axes is not None and samples_in:
        raise click.UsageError("--axes says where the samples are: leave out --samples-in")
    samples_in = samples_in or {"NC": "rows", "CN": "columns"}.get((axes or "").upper())
    return None if samples_in else axes, samples_in


def are_recordings(paths: Sequence[Path]) -> bool:
    """Whether these files are of a format that holds a recording, and not samples."""
    first = recordings_in(paths)[0]
    return images.is_image(first) or suffix_of(first) in (".nii", ".nii.gz", ".edf")


def _array_in(path: Path, options: Options) -> tuple[StoredArray, Frames | None]:
    """With the frames of an image file."""
    if not images.is_image(path):
        return opened(path, options), None
    values, axes = stacked(frames := images.read_frames(path))
    return StoredArray(values.shape, values.__getitem__, ["its metadata"], path=path, axes=axes), frames


def mask_in(path: Path | None) -> Sliced | None:
    """That of --mask. A table of one column is a mask of one axis."""
    if path is None:
        return None
    stored = _array_in(path, Options())[0]
    if stored.shape[1:] == (1,):
        column = stored.take((...,))[:, 0]
        stored = StoredArray(column.shape, column.__getitem__, path=path)
    return Sliced(stored)


@dataclass
class RecordingFile:
    """A file's array, and what it takes to write another in its place."""

    path: Path
    stored: StoredArray
    axes: str
    key: str | None
    frames: Frames | None = None  # of an image file
    mask: Sliced | None = None  # 0 where it holds no data

    @classmethod
    def open(cls, path: Path, options: Options, axes: str | None, usual: str = "") -> "RecordingFile":
        """`usual` are the axes that it is taken to have if neither the user nor the file says any."""
        stored, frames = _array_in(path, options)
        axes = axes or stored.axes or {1: "T"}.get(len(stored.shape)) or usual * (len(usual) == len(stored.shape))
        if not axes:
            example = {2: "TC, CT or YX", 3: "ZYX, TYX or YXC"}.get(len(stored.shape), "TZYX or NCYX")
            raise ValueError(
                f"{path} has shape {list(stored.shape)}, and does not say what its axes are: pass --axes with a letter "
                f"for each, such as {example}. N is samples, C channels, and windows slide along T, Z, Y and X"
            )
        return cls(path, stored, checked_axes(axes, stored.shape, "--axes"), options.key, frames)

    @property
    def array(self) -> Sliced:
        return Sliced(self.stored)

    @property
    def recording(self) -> Recording:
        return Recording(self.array, self.axes, str(self.path), self.mask)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def tell(self) -> None:
        sizes = ", ".join(f"{_WORDS[letter]} {size}" for letter, size in zip(self.axes, self.stored.shape, strict=True))
        click.echo(f"{self.path}: axes {self.axes} ({sizes}); --axes settles them")
        if self.stored.labels:
            click.echo(f"left as they are: {listing(self.stored.labels, 40)} (--labels and --columns settle it)")

    def check_output(self, out: Path, floats: bool | None) -> None:
        if not images.is_image(out):
            check_writable(out, [self.stored], self.dtype, self.stored.shape)
        elif self.frames is None:
            raise ValueError(
                f"{self.path} is no image file, so {out} would lack what an image needs: write .npy or .h5"
            )
        else:
            images.check_floats(self.frames, out, floats)

    def write(self, result: StoredArray, out: Path, floats: bool | None) -> None:
        if self.frames is None or not images.is_image(out):
            return write(out, Output.of(result, self.dtype, self.key or DEFAULT_KEY, [self.stored]))
        planes = planes_of(result.take((...,)), self.frames)
        images.write_frames(refilled(self.frames, planes, floats, images.holds_floats(self.frames, out)), out)


class _Gathering:
    """The `out` of every rank. Its tiles go to a temporary file of rank 0, one from each rank at a time."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, team: Team, bar: tqdm) -> None:
        self.shape, self.dtype, self._team, self._bar = shape, dtype, team, bar
        self.spool = Spool(shape if team.rank == 0 else (0,), dtype)

    def turn(self, own: tuple[tuple, ndarray] | None) -> bool:
        """Whether any rank still had a tile."""
        tiles = [tile for tile in self._team.gather(own) if tile is not None]
        for index, values in tiles if self._team.rank == 0 else ():
            self.spool.put(index, values)
            self._bar.update(values.size)
        return bool(tiles)

    def __setitem__(self, index: tuple, values: ndarray) -> None:
        self.turn((index, values))


def denoised(denoiser: WindowDenoiser, source: RecordingFile, sigma: float | None, team: Team) -> StoredArray:
    """The result, on rank 0."""
    shape = source.stored.shape
    with tqdm(desc="denoising", total=math.prod(shape), unit=" values", disable=team.rank > 0, delay=1) as bar:
        out = _Gathering(shape, source.dtype, team, bar)
        denoiser(source.array, sigma, axes=source.axes, mask=source.mask, out=out, share=(team.rank, team.size))
        while out.turn(None):
            pass
    return out.spool.array


def learned(
    sources: list[RecordingFile], sample: RecordingFile | None, team: Team, log_dir: Path | None, **settings: object
) -> WindowDenoiser:
    """By rank 0, for all."""

    def fit() -> WindowDenoiser:
        given = {name: value for name, value in settings.items() if value is not None}
        denoiser = WindowDenoiser(noise_sample=sample and sample.recording, **given)  # type: ignore[arg-type]
        return denoiser.fit(
            [source.recording for source in sources], axes=sources[0].axes, log_dir=log_dir, progress=True
        )

    return team.by_first(fit)


def noise_source(path: Path | None, options: Options, axes: str) -> RecordingFile | None:
    """A recording of the noise alone, which has the data's axes, or all of them but N."""
    if path is None:
        return None
    options = replace(options, key=None)
    try:
        return RecordingFile.open(path, options, axes)
    except ValueError:
        if "N" not in axes:
            raise
        return RecordingFile.open(path, options, axes.replace("N", ""))


def tell_gain(words: str, noise: str, sigma: float | None, error: float | None) -> None:
    """`error` is the estimated MSE of one value."""
    click.echo(f"model: {words}")
    click.echo(f"noise: {noise}" + (f"; sigma = {sigma:.4g}" if sigma else ""))
    if sigma and error:
        click.echo(f"estimated gain: {10 * math.log10(sigma**2 / error):.1f} dB")
