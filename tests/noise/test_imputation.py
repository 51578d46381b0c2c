"""Training rows, once a model has imputed their spikes."""

import torch

from tests import noises
from tests.noises import TEST, WIDE
from tests.support import SIGMA
from torch_mt.noise.imputation import impute_by


def test_a_signal_that_the_model_has_not_seen_outlasts_the_spikes(learned):
    burst = 4 * SIGMA * torch.arange(WIDE).sin() * (torch.arange(WIDE) < WIDE // 4)
    imputed = impute_by(learned("spikes").graph_buffers.model(), noises.spikes(TEST + burst).numpy(), [0])
    beside = torch.from_numpy(imputed.rows) - TEST
    assert beside.mean(0) @ burst > 0.9 * burst @ burst
    assert (beside - burst).std() < 1.1 * SIGMA
