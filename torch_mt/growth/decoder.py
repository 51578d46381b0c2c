"""A better way out of the subspace than its own axes.

Along a weak axis the noisy coordinate is mostly noise, so PCA finds that axis poorly. The denoised
coordinate is mostly signal, as the landmarks predict it from the strong ones. Regressing the data on
denoised coordinates thus costs each axis an error of D/N, however weak it is.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..estimate.reference import full_precision
from ..model import Model


@dataclass
class Regression:
    """Sums over rows x [D] and their denoised coordinates y [r]."""

    yy: Tensor
    yx: Tensor

    @classmethod
    def empty(cls, rank: int, size: int) -> "Regression":
        return cls(torch.zeros(rank, rank, dtype=torch.float64), torch.zeros(rank, size, dtype=torch.float64))

    def add(self, centred: Tensor, y: Tensor) -> None:
        centred = full_precision(centred)
        self.yy += y.double().T @ y.double()
        self.yx += y.to(centred.dtype).T @ centred

    def __add__(self, other: "Regression") -> "Regression":
        return Regression(self.yy + other.yy, self.yx + other.yx)

    def improved(self, model: Model) -> Model:
        """The model with a decoder that also predicts the part of a sample outside the subspace."""
        graph, rules, facts = model.graph, model.rules, model.facts
        (rank, size), decoder = graph.decoder.shape, graph.decoder.double()
        if rank == size:
            return model
        outside = self.yx - self.yx @ graph.encoder.double().T @ decoder
        # The ridge is a prior that an axis leans out of the subspace by about its own length at most.
        lean = torch.linalg.solve(self.yy + (size - rank) * torch.eye(rank), outside)
        left = min(rules.outside, rank / facts.samples)
        gained = (size - rank) * (rules.outside / (1 + rules.outside) - left / (1 + left)) * rules.sigma**2
        return Model(
            graph._replace(decoder=(decoder + lean).float().contiguous()),
            rules._replace(outside=left),
            replace(facts, estimated_mse=(facts.estimated_mse or gained) - gained),
        )
