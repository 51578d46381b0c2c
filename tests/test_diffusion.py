"""The denoiser inside the real diffusers and deepinv."""

from itertools import pairwise

import deepinv
import diffusers
import pytest
import torch

from tests.support import SIGMA, SIZE, mse, randn, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.diffusion import DiffusersAdapter

SCHEDULERS = {
    "DDPM": lambda **options: diffusers.DDPMScheduler(clip_sample=False, **options),
    "DDIM": lambda **options: diffusers.DDIMScheduler(clip_sample=False, **options),
    "Euler": diffusers.EulerDiscreteScheduler,
}


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
def test_schedulers_sample_the_manifold(default, name, prediction):
    adapter, real = DiffusersAdapter(default, SCHEDULERS[name](prediction_type=prediction)), ribbon(30_000, seed=2)[1]
    made = adapter.sample(randn(600, SIZE), 50, generator=torch.Generator().manual_seed(1))
    assert torch.cdist(made, real).amin(1).square().median() < 2 * SIGMA**2
    assert (made.mean(0) - real.mean(0)).norm() < 0.1 and float(made.var(0).sum()) == pytest.approx(
        float(real.var(0).sum()), rel=0.15
    )


def test_a_timestep_for_each_sample(default):
    adapter, x, steps = DiffusersAdapter(default, SCHEDULERS["DDPM"]()), randn(3, SIZE), torch.tensor([5, 300, 900])
    expected = torch.cat([adapter(row[None], t) for row, t in zip(x, steps, strict=True)])
    torch.testing.assert_close(adapter(x, steps), expected, rtol=1e-4, atol=1e-3)


def test_schedulers_that_would_mislead_are_refused(default):
    with pytest.raises(ValueError, match="pass clip_sample=False"):
        DiffusersAdapter(default, diffusers.DDIMScheduler())
    with pytest.raises(ValueError, match="no variance-preserving schedule"):
        DiffusersAdapter(default, diffusers.FlowMatchEulerDiscreteScheduler())


def test_a_k_diffusion_loop_returns_the_weights_of_clusters():
    centres, labels = randn(3, SIZE) / 4, (torch.arange(5000) % 10 > 5).long() + (torch.arange(5000) % 10 > 8)
    model = ManifoldDenoiser().fit(centres[labels] + SIGMA * randn(5000, SIZE, seed=1))
    sigmas, x = torch.cat([torch.logspace(2, -2, 100), torch.zeros(1)]), 100 * randn(3000, SIZE, seed=2)
    for sigma, after in pairwise(sigmas):
        x = x + (x - model(x, sigma * x.new_ones(len(x)))) / sigma * (after - sigma)
    assert (torch.cdist(x, centres).argmin(1).bincount() / 3000).tolist() == pytest.approx([0.6, 0.3, 0.1], abs=0.04)


def solver(name, denoiser):
    optim, sigmas = deepinv.optim, torch.logspace(-0.5, -2, 60).tolist()
    common = {"data_fidelity": optim.L2(), "max_iter": 60, "sigma_denoiser": sigmas, "early_stop": False}
    if name == "PnP":
        return optim.PGD(prior=optim.PnP(denoiser), stepsize=1.0, **common)
    if name == "RED":
        return optim.GD(prior=optim.RED(denoiser), stepsize=0.9, lambda_reg=1.0, **common)
    if name == "DDRM":
        return deepinv.sampling.DDRM(denoiser)
    return deepinv.sampling.DPS(
        denoiser, num_steps=200, weight=50.0, minus_one_one=False, rng=torch.Generator().manual_seed(0)
    )


@pytest.mark.parametrize("name", ["PnP", "RED", "DDRM", "DPS"])
def test_deepinv_inpaints_with_it_as_it_is(name):
    torch.manual_seed(0)
    denoiser, clean = ManifoldDenoiser().fit(ribbon(4000)[0].view(-1, 1, 5, 9)), ribbon(16, seed=1)[1].view(-1, 1, 5, 9)
    mask = (torch.arange(SIZE) % 2).float().view(1, 5, 9)
    physics = deepinv.physics.Inpainting((1, 5, 9), mask, noise_model=deepinv.physics.GaussianNoise(SIGMA))
    measured = physics(clean)
    with torch.no_grad():
        restored = solver(name, denoiser)(measured, physics)
    assert mse(restored, clean) < mse(measured, clean) / 20
