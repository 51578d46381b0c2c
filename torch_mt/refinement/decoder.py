"""A better way out of the subspace than its own axes.

Along a weak axis the noisy coordinate is mostly noise, so PCA finds that axis poorly. The denoised
coordinate is mostly signal, as the landmarks predict it from the strong ones. Regressing the data on
denoised coordinates thus costs each axis an error of D/N, however weak it is.
"""

from dataclasses import dataclass, replace

import torch
from numpy import ndarray
from torch import Tensor

from ..model import Model
from ..native.modes import full_precision


@dataclass
class Regression:
    """Sums over rows x [D] and their denoised coordinates y [r]."""

    yy: Tensor
    yx: Tensor

    @classmethod
    def empty(cls, rank: int, size: int) -> "Regression":
        return cls(torch.zeros(rank, rank, dtype=torch.float64), torch.zeros(rank, size, dtype=torch.float64))

    def add(self, scaled: Tensor, y: Tensor, weights: ndarray | None) -> None:
        if weights is not None:
            scaled, y = (rows * torch.from_numpy(weights).to(rows.dtype) for rows in (scaled, y))
        scaled = full_precision(scaled)
        self.yy += y.double().T @ y.double()
        self.yx += y.to(scaled.dtype).T @ scaled

    def __add__(self, other: "Regression") -> "Regression":
        return Regression(self.yy + other.yy, self.yx + other.yx)

    def improved(self, model: Model, undetected_variance: float) -> Model:
        """The model with a decoder that also predicts the part of a sample outside the subspace."""
        subspace = model.frame.subspace
        assert subspace is not None
        rank, size = subspace.decoder.shape
        if rank == size:
            return model
        beyond = self.yx - subspace.decode(subspace.encode(self.yx))
        # The ridge is a prior that an axis leans out of the subspace by about its own length at most.
        lean = torch.linalg.solve(self.yy + (size - rank) / model.facts.noise.mean_precision * torch.eye(rank), beyond)
        decoder = (subspace.decoder.double() + lean).float().contiguous()
        before = model.rules.outside_variance
        after = min(before, undetected_variance + rank / model.facts.samples / model.facts.noise.mean_precision)
        gained = (
            (size - rank - model.rules.quiet_directions)
            * (before / (1 + before) - after / (1 + after))
            * model.rules.sigma**2
        )
        error = model.facts.estimated_mse
        return replace(
            model,
            frame=model.frame._replace(subspace=subspace._replace(decoder=decoder)),
            rules=model.rules._replace(outside_variance=after),
            facts=replace(model.facts, estimated_mse=None if error is None else max(error - gained, 0.0)),
        )
