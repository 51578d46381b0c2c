"""The third step: a denoiser applied to opened data, a chunk of samples or a tile of a recording at a time."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..errors import progress_bar, warn
from ..files.stored import DEFAULT_KEY, Output, Spool
from ..files.writing import check_writable
from ..inputs.arrays import chunk_rows
from ..inputs.recordings import Recording
from ..loading import AnyDenoiser
from ..model.traits import UNKNOWN
from ..windows.clipping import ClippingBounds, clipping_of, unclip_
from ..windows.denoiser import WindowDenoiser, denoised_tiles
from ..windows.images import PatchDenoiser
from .opening import OneRecording, Source, WholeSamples
from .ranks import Job

Part = tuple[tuple[slice, ...], ndarray]  # an index into the data, and the denoised values there
_OTHER_UNITS = 10  # an estimate of σ is never off by this factor, and 8-bit and 0–1 units differ by 255
_SAME_LEVEL = 0.01  # relative difference of two estimates of σ, within which the noise is that of training


class _Lane:
    """A CUDA stream with its own page-locked buffer, which takes a chunk there and its result back."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device)
        self._done = torch.cuda.Event()
        self._buffer = self._rows = torch.empty(0)

    def start(self, model: ManifoldDenoiser, chunk: Tensor, sigma: float | str | None) -> None:
        if len(chunk) > len(self._buffer) or chunk.shape[1:] != self._buffer.shape[1:]:
            self._buffer = torch.empty(chunk.shape, dtype=chunk.dtype, pin_memory=True)
        self._rows = self._buffer[: len(chunk)].copy_(chunk)
        with torch.cuda.stream(self._stream):
            self._rows.copy_(model(self._rows.to(self._device, non_blocking=True), sigma), non_blocking=True)
            self._done.record(self._stream)

    def result(self) -> ndarray:
        self._done.synchronize()
        return self._rows.numpy()


def denoise_chunks(
    model: ManifoldDenoiser, chunks: Iterable[ndarray], sigma: float | str | None, device: torch.device
) -> Iterator[ndarray]:
    """Yield each chunk denoised on `device`, in order. A result is valid until the next one is asked for.

    A GPU gets three lanes: one copies in and one computes while the caller writes out the third.
    """
    if device.type != "cuda":
        yield from (model(torch.from_numpy(chunk), sigma).numpy() for chunk in chunks)
        return
    torch.cuda.synchronize(device)  # the model may still be on its way there
    lanes = [_Lane(device) for _ in range(3)]
    busy = deque[_Lane]()
    for lane, chunk in zip(cycle(lanes), chunks):
        lane.start(model, torch.from_numpy(chunk), sigma)
        busy.append(lane)
        if len(busy) == len(lanes):
            yield busy.popleft().result()
    while busy:
        yield busy.popleft().result()


def _in_other_units(sigma: float | None, other: float | None) -> bool:
    return bool(sigma and other and not 1 / _OTHER_UNITS < sigma / other < _OTHER_UNITS)


def _level_of_images(denoiser: PatchDenoiser, images: Recording, sigma: float | None) -> float | None:
    """The σ for a model of other images, as photographs differ in their noise far more than in their patches.

    It is the white level that these show, which any model serves. If both they and the model have another kind of
    noise, the model's is used, and the result is None.
    """

    def find(kind: str) -> tuple[str, float]:
        return PatchDenoiser(noise=kind).find_noise([images], axes=images.axes)

    if sigma is not None:
        kind, shown = find("white")
        if kind == "white" and _in_other_units(sigma, shown):
            warn(f"--sigma {sigma:g} looks like other units: in this file's own, the noise is about {shown:.3g}")
        return sigma
    kind, level = find("auto")
    if kind == UNKNOWN:
        warn(f"no noise was found in {images.name}, so it stays as it is: to have some removed, pass --sigma")
        return 0.0
    if kind != "white" and denoiser.noise.kind not in ("white", UNKNOWN):
        return None
    level = level if kind == "white" else find("white")[1]
    if _in_other_units(level, denoiser.sigma):
        warn(f"the model learned at sigma {denoiser.sigma:.3g}, and this image has {level:.3g}: do their units differ?")
    same = denoiser.noise.kind == "white" and math.isclose(level, denoiser.sigma or 0, rel_tol=_SAME_LEVEL)
    return None if same else level


class Application:
    """A denoiser at work on one source. The ranks of the job share it, and the first gets the result.

    Args:
        denoiser: it is moved to the job's device.
        source: the data.
        job: the processes, and the device of this one.
        sigma: the level of the noise, or for whole samples "auto". By default it is that of training.
        is_training_data: whether the denoiser was learned from this very source.
        unclip: whether the bias of a recording's clipped noise is undone.
        fills_gaps: whether the user asked for that. A model of masked samples can fill gaps even if not.
        progress: whether to show a progress bar.
    """

    def __init__(
        self,
        denoiser: AnyDenoiser,
        source: Source,
        job: Job,
        sigma: float | str | None = None,
        *,
        is_training_data: bool = False,
        unclip: bool = True,
        fills_gaps: bool = False,
        progress: bool = False,
    ) -> None:
        self.denoiser, self.source, self._job = denoiser.to(job.device), source, job
        self._fills_gaps, self._progress = fills_gaps, progress and job.rank == 0
        self._check_rate()
        self.sigma = job.by_first(lambda: self._level(sigma, is_training_data))
        self.clipped: dict[int, ClippingBounds] = {}
        if unclip and isinstance(source, OneRecording) and self._deviations() is not None:
            self.clipped = job.by_first(lambda: clipping_of(source.recording))

    def _check_rate(self) -> None:
        """A model that removes hum seeks it at a share of the rate that it was learned at."""
        stated = self.source.files[0].rate if self.source.files else None
        if (
            stated
            and self.denoiser.noise.hum
            and stated != (learned := getattr(self.denoiser, "rate", stated) or stated)
        ):
            raise ValueError(f"the model removes hum at a rate of {learned:g} Hz, and the file has {stated:g} Hz")

    def _level(self, sigma: float | str | None, is_training_data: bool) -> float | str | None:
        """The σ of the calls, which is None for the noise of training."""
        denoiser, source = self.denoiser, self.source
        if isinstance(denoiser, PatchDenoiser) and isinstance(source, OneRecording) and not isinstance(sigma, str):
            sigma = sigma if is_training_data and not sigma else _level_of_images(denoiser, source.recording, sigma)
        if is_training_data:
            return None if denoiser.sigma else 0.0
        if denoiser.noise.kind == UNKNOWN and not isinstance(sigma, float):
            warn("the model found no noise in its training data, so none is removed: pass --sigma, that of this data")
        trained = isinstance(source, OneRecording) and denoiser.noise.kind == "white" and sigma == denoiser.sigma != 0
        return None if trained else sigma

    def _deviations(self) -> list[float] | None:
        """The noise of each channel of a recording, if it is independent and adds to the signal. Else None.

        Only such noise can be unclipped: a count of zero has not been cut off.
        """
        assert isinstance(self.source, OneRecording)
        noise, recording = self.denoiser.noise, self.source.recording
        if (
            recording.is_complex
            or self.sigma == 0
            or noise.varies
            or noise.hum
            or len(noise.scale) != recording.channels
        ):
            return None
        if isinstance(self.sigma, float):
            return [self.sigma] * recording.channels
        return noise.scale.flatten(1).mean(1).tolist() if noise.kind in ("white", "diagonal") else None

    # Whole samples

    def _own_chunks(self, source: WholeSamples) -> Iterator[ndarray]:
        """Yield this rank's chunks of the samples, in the shape that the model takes."""
        job, length, shape = self._job, self._chunk_length(), self.denoiser.noise.scale.shape
        for turn in range(0, source.shape[0], job.size * length):
            chunk = source[turn + job.rank * length : turn + (job.rank + 1) * length]
            chunk = chunk if chunk.flags.writeable else chunk.copy()
            yield chunk.reshape(-1, *(shape[:-1] if chunk.dtype.kind == "c" else shape))

    def _chunk_length(self) -> int:
        return chunk_rows(math.prod(self.source.shape[1:]))

    def assessments(self) -> Iterator[ndarray]:
        """Yield for each chunk of samples a table with a column for each field of their `Assessment`."""
        denoiser, source = self.denoiser, self.source
        assert isinstance(denoiser, ManifoldDenoiser) and isinstance(source, WholeSamples)
        chunks = (torch.from_numpy(chunk).to(self._job.device) for chunk in self._own_chunks(source))
        tables = (torch.stack([field.cpu().double() for field in denoiser.assess(x, self.sigma)], 1) for x in chunks)
        return self._job.in_turn((table.numpy() for table in tables), self._chunk_length(), source.shape[0])

    def _samples(self, denoiser: ManifoldDenoiser, source: WholeSamples) -> Iterator[Part]:
        results, done = denoise_chunks(denoiser, self._own_chunks(source), self.sigma, self._job.device), 0
        not_finite = 0
        for chunk in self._job.in_turn(results, self._chunk_length(), source.shape[0]):
            rows, chunk = slice(done, done := done + len(chunk)), chunk.reshape(len(chunk), *source.shape[1:])
            if (holds_data := source.holds_data(rows)) is not None:
                given = source.given(rows)
                chunk = np.where(holds_data & (self._fills_gaps | ~np.isnan(given)), chunk, given)
            else:
                not_finite += int(np.isnan(chunk.reshape(len(chunk), -1 if len(chunk) else 1)[:, 0]).sum())
            yield ((slice(None), rows), chunk.T) if source.axes == "CN" else ((rows,), chunk)
        if not_finite:
            advice = "" if denoiser.allow_missing else "; --allow-missing fills in NaN"
            warn(f"{not_finite} rows held NaN or infinity, and are NaN in the output{advice}")

    # A recording

    def _own_tiles(self, denoiser: WindowDenoiser, recording: Recording) -> Iterator[Part]:
        deviations, share = self._deviations(), (self._job.rank, self._job.size)
        for index, values in denoised_tiles(denoiser, recording, self.sigma, share, tested=True):
            if self.clipped and deviations:
                denoised, given = recording.arranged(values), recording.arranged(recording.given(index))
                for channel, bounds in self.clipped.items():
                    if deviations[channel]:
                        unclip_(denoised[:, channel], given[:, channel], deviations[channel], bounds)
            yield index, values.numpy()

    def _tiles(self, denoiser: WindowDenoiser, recording: Recording) -> Iterator[Part]:
        """The ranks hand in a tile each at a time, until none has any left."""
        rank_tiles = self._own_tiles(denoiser, recording)
        while tiles := [tile for tile in self._job.gather(next(rank_tiles, None)) if tile is not None]:
            yield from tiles if self._job.rank == 0 else ()

    # The result

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result. It has a sample to a row, unless the axes of the source were named."""
        return self.source.shape[::-1] if self.source.axes == "CN" else self.source.shape

    def parts(self) -> Iterator[Part]:
        """The result, for the first rank. Every rank must go through it. A part lasts until the next is asked for."""
        denoiser, source = self.denoiser, self.source
        if isinstance(denoiser, ManifoldDenoiser) and isinstance(source, WholeSamples):
            parts = self._samples(denoiser, source)
        else:
            assert isinstance(denoiser, WindowDenoiser) and isinstance(source, OneRecording)
            parts = self._tiles(denoiser, source.recording)
        with progress_bar("denoising", "values", self._progress, total=math.prod(self.shape), unit_scale=True) as bar:
            for index, values in parts:
                yield index, values
                bar.update(values.size)

    def output(self, key: str | None) -> Output | None:
        """The result as files take it, under this name, or None on any rank but the first.

        Samples are denoised as they are written. A recording's tiles come in no order, and go to a temporary file.
        """
        source, key = self.source, key or DEFAULT_KEY
        if self._job.rank:
            deque(self.parts(), 0)
            return None
        if isinstance(source, WholeSamples) and source.axes != "CN":
            chunks = (values.reshape(len(values), math.prod(self.shape[1:])) for _, values in self.parts())
            shape = self.shape[1:] if source.rows.lone else self.shape
            return Output(chunks, shape, source.dtype, key, source.files, source.rows.options.turned)
        spool = Spool(self.shape, source.dtype)
        for index, values in self.parts():
            spool[index] = values
        return Output.of(spool, source.dtype, key, source.files, source.axes)


def check_output_file(path: Path, sources: Sequence[Source], floats: bool | None) -> None:
    """Fail before any work if the results for these sources could not be written there."""
    first = sources[0]
    shape = first.shape if isinstance(first, OneRecording) else ()
    check_writable(path, [stored for source in sources for stored in source.files], first.dtype, shape, floats)
