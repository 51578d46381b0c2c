"""The denoiser inside the real diffusers and deepinv."""

import inspect
from itertools import pairwise

import deepinv
import diffusers
import pytest
import torch
from sklearn.datasets import load_digits

from tests.support import SIGMA, SIZE, mse, randn, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.diffusion import DiffusersAdapter
from torch_mt.diffusion.schedules import _BY_NAME

NAMES = sorted(name for name in dir(diffusers) if name.endswith("Scheduler"))
REFUSED = """Amused BlockRefinement CMStochasticIterative CogVideoXDPM DDIMInverse DDPMWuerstchen DiscreteDDIM
    DPMSolverMultistepInverse EntropyBound Helios HeliosDMD KarrasVe Piflow RePaint RFD4Proteina SCM ScoreSdeVe
    VQDiffusion"""
REAL = ribbon(10_000, seed=2)[1]
FLOW = {"use_flow_sigmas": True, "prediction_type": "flow_prediction"}


def scheduler(name, **options):
    kind = getattr(diffusers, name.removesuffix("Scheduler") + "Scheduler")
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    if any(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters):
        return kind.__new__(kind)  # it is of tokens or of molecules, and must be refused unread
    return kind(**{p.name: False for p in parameters if p.name == "clip_sample"} | options)


@pytest.fixture(scope="module")
def gaussian():
    """Its posterior means lie inside it, where those of a curved manifold do not show a lack of spread."""
    return ManifoldDenoiser(sigma=0, landmarks=1).fit(0.5 * randn(4000, 8))


def assert_like_the_data(made):
    assert torch.cdist(made.float(), REAL).amin(1).square().median() < 2 * SIGMA**2
    assert (made.mean(0) - REAL.mean(0)).norm() < 0.1
    assert float(made.var(0).sum()) == pytest.approx(float(REAL.var(0).sum()), rel=0.15)


@pytest.mark.filterwarnings("ignore:Should have t")  # torchsde, of its own rounding
@pytest.mark.parametrize("name", NAMES)
def test_every_scheduler_samples_the_manifold_or_is_refused_by_name(fitted, gaussian, name):
    torch.manual_seed(0)
    try:
        made = DiffusersAdapter(fitted["default"], scheduler(name)).sample(randn(600, SIZE), 50)
    except ValueError as error:
        assert name in str(error) and (name.removesuffix("Scheduler") in REFUSED.split() or name not in _BY_NAME)
    else:
        assert name.removesuffix("Scheduler") not in REFUSED.split()
        assert_like_the_data(made)
        spread = DiffusersAdapter(gaussian, scheduler(name)).sample(randn(600, 8, seed=1), 50).var() / 0.25
        assert 0.7 < spread < 1.1  # with the exact denoiser too, 50 ancestral steps of first order lose a quarter


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            (name, {"prediction_type": kind})
            for name in ("DDPM", "DDIM", "EulerDiscrete")
            for kind in ("sample", "v_prediction")
        ),
        *((name, {"use_karras_sigmas": True}) for name in ("KDPM2Discrete", "KDPM2AncestralDiscrete", "HeunDiscrete")),
        *((name, FLOW) for name in ("DPMSolverMultistep", "UniPCMultistep")),
        ("DPMSolverMultistep", {"use_karras_sigmas": True}),
        ("EDMEuler", {"prediction_type": "v_prediction", "sigma_data": 0.1}),
        ("FlowMatchEulerDiscrete", {"shift": 3.0}),
        ("FlowMatchEulerDiscrete", {"invert_sigmas": True}),
    ],
)
def test_a_loop_of_ones_own(fitted, name, options):
    torch.manual_seed(0)
    adapter = DiffusersAdapter(fitted["default"], steps := scheduler(name, **options))
    steps.set_timesteps(50)
    x = randn(600, SIZE) * getattr(steps, "init_noise_sigma", 1)
    for t in steps.timesteps:
        x = steps.step(adapter(getattr(steps, "scale_model_input", lambda x, _: x)(x, t), t), t, x).prev_sample
    assert_like_the_data(x)


@pytest.mark.parametrize(
    "name",
    ["DPMSolverMultistep", "DPMSolverSinglestep", "UniPCMultistep", "DEISMultistep", "SASolver", "KDPM2Discrete"],
)
def test_before_set_timesteps_the_levels_are_those_of_training(default, name):
    x, times, betas = randn(3, SIZE), torch.tensor([5, 300, 900]), {"beta_start": 0.001, "beta_end": 0.01}
    expected = DiffusersAdapter(default, scheduler("DDPM", **betas))(x, times)
    torch.testing.assert_close(
        DiffusersAdapter(default, scheduler(name, **betas))(x, times), expected, rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("name", ["LCM", "FlowMatchLCM"])
def test_a_few_steps_of_a_consistency_scheduler_keep_the_variance(gaussian, name):
    torch.manual_seed(0)
    adapter, x = DiffusersAdapter(gaussian, steps := scheduler(name)), randn(2000, 8, seed=1)
    steps.set_timesteps(4)
    for t in steps.timesteps:
        x = steps.step(adapter(x, t), t, x).prev_sample
    assert float(x.var()) == pytest.approx(0.25, rel=0.08)


def test_a_timestep_for_each_sample(default):
    adapter, x, steps = DiffusersAdapter(default, scheduler("DDPM")), randn(3, SIZE), torch.tensor([5, 300, 900])
    expected = torch.cat([adapter(row[None], t) for row, t in zip(x, steps, strict=True)])
    torch.testing.assert_close(adapter(x, steps), expected, rtol=1e-4, atol=1e-3)


def test_a_scheduler_of_ones_own_is_taken_for_its_parent(default):
    own = type("Own", (diffusers.EulerDiscreteScheduler,), {})()
    assert_like_the_data(DiffusersAdapter(default, own).sample(randn(600, SIZE)))


def test_settings_that_would_mislead_are_refused(default):
    with pytest.raises(ValueError, match="pass clip_sample=False"):
        DiffusersAdapter(default, diffusers.DDIMScheduler())
    with pytest.raises(ValueError, match="FlowMatchLCMScheduler that add noise take no account of invert_sigmas"):
        DiffusersAdapter(default, scheduler("FlowMatchLCM", invert_sigmas=True))
    with pytest.raises(ValueError, match="prediction_type of UniPCMultistepScheduler must be"):
        DiffusersAdapter(default, scheduler("UniPCMultistep", prediction_type="flow_prediction"))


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


@pytest.mark.parametrize("name", ["DPIR", "DiffPIR", "DPS"])
def test_the_settings_that_the_docs_give_for_deepinv(name):
    torch.manual_seed(0)
    images = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 16
    model, clean = ManifoldDenoiser(sigma=0, landmarks=20).fit(images[:-64]), images[-64:]
    physics = deepinv.physics.Inpainting((1, 8, 8), 0.4, noise_model=deepinv.physics.GaussianNoise(0.05))
    y = physics(clean)
    exact = model.solve(y, physics, 0.05)
    with torch.no_grad():
        if name == "DPIR":
            x = deepinv.optim.DPIR(0.05, model)(y, physics, init=exact.mean)
        elif name == "DiffPIR":
            x = deepinv.sampling.DiffPIR(model, deepinv.optim.L2(), sigma=0.05, zeta=1.0, lambda_=0.5)(y, physics)
        else:
            x = deepinv.sampling.DPS(model, num_steps=200, weight=50.0, minus_one_one=False)(y, physics)
    assert mse(x, clean) < 1.2 * mse(exact.mean if name == "DPIR" else exact.sample(1)[0], clean)
