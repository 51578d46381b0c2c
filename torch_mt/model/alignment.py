"""The stage that takes off a sample's pose: its shift along each axis, and its phase."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

NO_PHASE, ANALYTIC, COMPLEX = "", "analytic", "complex"

LAYOUT: Layout = {
    "filters": (torch.float32, "fF2"),
    "baseline": (torch.float32, "D"),
    "poses": (torch.float32, "nQ"),
    "pose_owners": (torch.int32, "n"),
}


class Symmetry(NamedTuple):
    """The moves that turn a signal into another of its kind, and what is known of the matched filter that finds them.

    A pose is a circular shift along each of the `axes`, in values, followed by a phase in radians if there is one.
    """

    shape: tuple[int, ...]  # of a sample
    axes: tuple[int, ...]
    phase: str  # ANALYTIC turns the analytic signal of a series, and COMPLEX the pairs along the last axis
    band: int = 0  # frequencies of the filter along the last of the axes
    lags: int = 0  # at which the filter is evaluated along that axis, evenly spaced
    amplitude: float = 0.0  # the root mean square of the filter's peaks, in the data's units
    white_gain: float = 1.0  # the deviation of its output under white noise, over that under the training noise
    pose_error: float = 0.0  # what estimating the pose adds to the squared error, in units of σ²


def pose_size(symmetry: Symmetry) -> int:
    return len(symmetry.axes) + (symmetry.phase != NO_PHASE)


def band_shape(symmetry: Symmetry) -> list[int]:
    """The shape of a filter's spectrum."""
    return [symmetry.band if axis == symmetry.axes[-1] else length for axis, length in enumerate(symmetry.shape)]


class Alignment(NamedTuple):
    """A matched filter for the pose, and the poses of some training samples, from which draws take theirs."""

    symmetry: Symmetry
    filters: Tensor  # [1 or 2, F, 2]: the spectrum of the template, and with a phase that of its quarter turn
    baseline: Tensor  # [D]: the level of each channel without a signal, which does not move
    poses: Tensor  # [n, Q]
    pose_owners: Tensor  # [n]: the landmark of the aligned model that each of those samples lies at

    def describe(self) -> str:
        axes = self.symmetry.axes
        along = "" if len(self.symmetry.shape) == 1 else f" along axis {' and '.join(map(str, axes))}"
        return f"a shift{along}{' and a phase' if self.symmetry.phase else ''}"

    def check(self, shape: list[int], landmarks: int) -> None:
        symmetry = self.symmetry
        axes, phase = list(symmetry.axes), symmetry.phase
        valid = list(symmetry.shape) == shape and axes == sorted(set(axes) & set(range(len(shape)))) != []
        turns = {NO_PHASE: True, ANALYTIC: len(axes) == 1, COMPLEX: shape[-1] == 2 and len(shape) - 1 not in axes}
        expect(valid and turns.get(phase), "its alignment does not fit the samples")
        in_range = 0 < 2 * symmetry.band - 1 <= symmetry.lags <= shape[axes[-1]] and symmetry.white_gain > 0
        expect(in_range and min(symmetry.amplitude, symmetry.pose_error) >= 0, "its alignment is out of range")
        sizes: Sizes = {"2": 2, "f": 1 + (phase != NO_PHASE), "Q": pose_size(symmetry)}
        sizes |= {"F": torch.Size(band_shape(symmetry)).numel(), "D": torch.Size(shape).numel()}
        check_tensors(self, LAYOUT, sizes)
        known = ((self.pose_owners >= 0) & (self.pose_owners < landmarks)).all()
        expect(sizes["n"] > 0 and known, "its poses name landmarks that do not exist")
