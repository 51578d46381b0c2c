"""The score, from the posterior mean."""

from torch import Tensor

from ..model import Model


def score_from_step(model: Model, step: Tensor, sigma: Tensor) -> Tensor:
    """Tweedie's formula: the noise's inverse covariance at `sigma` [1] or [B], times the step [B, D] to the mean."""
    frame = model.frame
    unit = frame.scaling.unit * (sigma[:, None] / model.rules.sigma)
    scaled = step / unit
    if frame.whitener is not None:
        scaled = frame.whitener.encode_adjoint(frame.whitener.encode(scaled))
    return scaled / unit
