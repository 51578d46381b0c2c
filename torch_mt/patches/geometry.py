"""Cutting an image [C, H, W] into patches, and putting them back."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import fold

from ..inference.dispatch import is_host
from ..native.modes import plain_torch, tensor_cache


@tensor_cache(1024)
def _mirrored_run(first: int, count: int, size: int, device: torch.device) -> Tensor:
    """Positions on an image that is mirrored at its borders without end, as positions on the image."""
    with plain_torch():
        index = torch.arange(first, first + count) % (2 * size)
        return torch.minimum(index, 2 * size - 1 - index).to(device)


def window(image: Tensor, top: int, left: int, height: int, width: int) -> Tensor:
    """Any rectangle of the mirrored image."""
    if min(top, left) >= 0 and top + height <= image.shape[1] and left + width <= image.shape[2]:
        return image[:, top : top + height, left : left + width]
    rows = _mirrored_run(top, height, image.shape[1], image.device)
    columns = _mirrored_run(left, width, image.shape[2], image.device)
    return image[:, rows[:, None], columns]


def tiles(height: int, width: int, size: int) -> Iterator[tuple[int, int, int, int]]:
    """Top, left, height and width of the tiles that cover an image."""
    for top in range(0, height, size):
        for left in range(0, width, size):
            yield top, left, min(size, height - top), min(size, width - left)


def patches_of(image: Tensor, size: int, stride: int = 1) -> Tensor:
    """[rows, columns, C, size, size], as a view."""
    return image.unfold(1, size, stride).unfold(2, size, stride).permute(1, 2, 0, 3, 4)


def patch_rows(image: Tensor, size: int) -> Tensor:
    """Every patch, flattened: [rows, columns, C·size²]."""
    if not is_host(image):
        return patches_of(image, size).flatten(2)
    strips = image.unfold(2, size, 1).permute(2, 0, 1, 3).contiguous()  # in which a patch's channel is one run
    return strips.unfold(2, size, 1).permute(2, 0, 1, 4, 3).flatten(2)


@tensor_cache(64)
def _taper(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with plain_torch():
        return torch.kaiser_window(size, False, 2.0, dtype=dtype).to(device)  # as in BM3D


@tensor_cache(64)
def _square_taper(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    line = _taper(size, dtype, device)
    with plain_torch():
        return line[:, None] * line


def _overlaid_runs(runs: Tensor, stride: int) -> Tensor:
    """The tapered sum [N, ...] of runs [n, ..., size] along the first axis."""
    size = runs.shape[-1]
    extent = (len(runs) - 1) * stride + 1
    sums = runs.new_zeros(extent + size - 1, *runs.shape[1:-1])
    for offset, weight in enumerate(_taper(size, runs.dtype, runs.device).tolist()):
        sums[offset : offset + extent : stride].add_(runs[..., offset], alpha=weight)
    return sums


def overlay(patches: Tensor, stride: int = 1) -> Tensor:
    """The sum [C, H, W] of patches [rows, columns, C, size, size], each tapered towards its border."""
    if is_host(patches):  # there `fold` takes several times as long; on a GPU it is one launch
        return _overlaid_runs(_overlaid_runs(patches.mT, stride).transpose(0, 1), stride).permute(2, 1, 0)
    rows, columns, _, size, _ = patches.shape
    stack = (patches * _square_taper(size, patches.dtype, patches.device)).flatten(2).flatten(0, 1).T
    return fold(stack, ((rows - 1) * stride + size, (columns - 1) * stride + size), size, stride=stride)
