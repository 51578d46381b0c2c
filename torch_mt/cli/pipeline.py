"""Denoising a long run of chunks, with the copies to and from a GPU hidden behind its work."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import cycle

import torch
from numpy import ndarray
from torch import Tensor

from .. import ManifoldDenoiser


class _Lane:
    """A stream with its own page-locked buffer, which takes a chunk there and its result back."""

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
    """Each chunk denoised on `device`, in order. A result is valid until the next one is asked for.

    A GPU gets three lanes: one copies in and one computes while the caller writes out the third.
    """
    model.to(device)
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
