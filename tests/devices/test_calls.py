"""Every public call on a simulated device, which refuses what a GPU would and counts the waits for it."""

import copy
from functools import cache

import pytest
import torch

from tests import noises
from tests.devices.simulated import DEVICE, OnDevice, moved, simulated
from tests.moving import burst_model, bursts
from tests.recordings import beats, blobs, noisy
from tests.support import RECIPES, lowered_products, randn, ribbon
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser
from torch_mt.inference import dispatch
from torch_mt.inference.reference.backend import TorchBackend

X, MATRIX = ribbon(6, seed=1)[0], randn(7, 45)
PICTURE, SERIES, VOLUME = noisy(blobs(24, 26, channels=3)), noisy(beats(1500)), noisy(blobs(10, 20, 22, channels=9))
LEVELS = {
    "none": lambda count: None,
    "a number": lambda count: 0.3,
    "a list": lambda count: [0.3] * count,
    "on the host": lambda count: torch.full([count], 0.3),
    "no axes": lambda count: torch.tensor(0.3),
    "on the device": lambda count: torch.linspace(0.3, 0, count),
}


def rows_under(name):
    return ManifoldDenoiser(allow_missing=name == "gaps").fit(noises.training(name)[:2500]), noises.unseen(name)[:3]


def counted(clean):
    return noises.counts(20 * clean.square() + 2)


MODELS = {
    **{name: lambda make=make: (make().fit(ribbon(1000)[0]), X) for name, make in RECIPES.items()},
    **{name: lambda name=name: rows_under(name) for name in ("coloured", "rows", "spikes", "gaps", "counts")},
    "kept": lambda: (ManifoldDenoiser(keep=[3]).fit(ribbon(1000)[0]), X),
    "aligned": lambda: (burst_model(), bursts(3, seed=1)[0]),
    "picture": lambda: (PatchDenoiser(0.1, patch_size=4).fit(PICTURE), PICTURE.repeat(2, 1, 1, 1)),
    "counted picture": lambda: (PatchDenoiser(noise="counts").fit(x := counted(blobs(60, 64))), x[..., :20]),
    "series": lambda: (WindowDenoiser(16, 0.1).fit(SERIES), SERIES[..., :120].repeat(2, 1, 1)),
    "coloured series": lambda: (WindowDenoiser(16, noise="stationary").fit(SERIES), SERIES[..., :120]),
    "volume": lambda: (WindowDenoiser(3, 0.1, allow_missing=True).fit(VOLUME), VOLUME[..., :6, :7, :8]),
}
fitted_model = cache(lambda name: MODELS[name]())


@pytest.fixture
def passes_apart(monkeypatch):
    """The pass in torch waits during its walks, where the kernels do not. So its waits are not counted."""

    def as_one_step(method):
        def run(backend, model, x, *arguments):
            with simulated():  # a device of its own takes its waits
                return method(backend, model, x, *arguments)

        return run

    for name in ("denoise", "gradients", "unfamiliar", "restored_shares"):
        monkeypatch.setattr(TorchBackend, name, as_one_step(getattr(TorchBackend, name)))


def agrees(name, call, *arguments, waits=0):
    """The call is given the model and the arguments on either device. Its first time on the other may wait."""
    model = fitted_model(name)[0]
    expected = call(model, *arguments)
    with simulated() as device:
        model, arguments = copy.deepcopy(model).to(DEVICE), moved(arguments)
        call(model, *arguments)
        device.waits.clear()
        found = call(model, *arguments)
        assert waits is None or len(device.waits) <= waits, device.waits
        assert not device.not_deterministic
        found = moved(found, "cpu")
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3, equal_nan=True)


def test_the_device_refuses_and_counts():
    with simulated() as device:
        x = torch.ones(3, 5).to(DEVICE)
        assert (x * torch.tensor(2.0)).median(1).values.tolist() == [2, 2, 2]
        assert (device.waits, device.not_deterministic) == (["_to_copy"] * 2, ["median"])
        for mixed in (lambda: x.clamp(min=torch.tensor(2.0)), lambda: x + torch.ones(5)):
            with pytest.raises(RuntimeError, match="two devices"):
                mixed()


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("name", MODELS)
def test_a_call_and_its_gradient(name, level, passes_apart):
    def call(model, x, on_device):
        leaf = x.clone().requires_grad_()
        y = model(leaf, on_device if level == "on the device" else sigma)
        return y.detach(), torch.autograd.grad(y, leaf, torch.ones_like(y))[0]

    x = fitted_model(name)[1]
    sigma = LEVELS[level](len(x))
    agrees(name, call, x, sigma)


@pytest.mark.parametrize("name", ["default", "paper", "coloured", "gaps", "kept", "aligned"])
def test_the_other_calls_on_rows(name, passes_apart):
    x = fitted_model(name)[1]
    agrees(name, lambda m, x: [m(x, "auto"), m.score(x, [0.1] * len(x)) / 100, m.landmarks], x)
    agrees(
        name, lambda m, x: [m.assess(x), m.assess(x, [0.3] * len(x)), m.locate(x), m.locate(x, "101")], x, waits=None
    )


@pytest.mark.parametrize("name", ["default", "coloured", "spikes", "gaps", "counts", "aligned", "picture", "volume"])
def test_nothing_needs_float64(name):
    """Apple's GPUs have none. Nor may allowing TF32 bring it back."""
    model, x = fitted_model(name)
    with simulated() as device, lowered_products():
        model, x = copy.deepcopy(model).to(DEVICE), x.to(DEVICE).requires_grad_()
        for sigma in (None, 0.3, torch.linspace(0.01, 1, len(x))):
            torch.autograd.grad(model(x, sigma).sum(), x)
        if isinstance(model, ManifoldDenoiser):
            model(x, "auto"), model.score(x), model.locate(x), model.locate(x, "101"), model.landmarks
        assert not device.in_float64


@pytest.mark.parametrize("name", ["default", "paper", "coloured", "aligned", "picture"])
def test_the_launches_of_the_kernels_neither_mix_devices_nor_wait(name, monkeypatch):
    launches = pytest.importorskip("torch_mt.inference.cuda.launches")
    launched = []

    def launch(kernel, grid, arguments, options):
        launched.append(all(isinstance(value, OnDevice) for value in arguments if torch.is_tensor(value)))

    monkeypatch.setattr("torch_mt.inference.cuda.plan._launch", launch)
    monkeypatch.setattr(launches, "_WORTH_PRODUCTS", 0)
    monkeypatch.setattr(dispatch, "_TORCH", dispatch._triton())
    model, x = fitted_model(name)
    with simulated() as device:
        model, x = copy.deepcopy(model).to(DEVICE), x.to(DEVICE).requires_grad_()
        levels = [None, 30.0, [0.3] * len(x), torch.rand(len(x)).to(DEVICE)]
        for _ in range(2):
            device.waits.clear()
            for sigma in levels:
                torch.autograd.grad(model(x, sigma).sum(), x)
        assert launched and all(launched) and not (device.waits or device.not_deterministic or device.in_float64)


OPERATORS = {
    "a matrix": (lambda x, a: (x @ a.T, a), 0),
    "masks": (lambda x, a: (x, x > 0), 0),
    "an array": (lambda x, a: (x @ a.T, MATRIX.numpy()), 0),
    "a function": (lambda x, a: (x @ a.T, lambda rows: rows @ a.T), 1),
}


@pytest.mark.parametrize("sigma", [0.01, [0.01] * 6, torch.tensor(0.01)])
@pytest.mark.parametrize("kind", OPERATORS)
def test_solve(kind, sigma):
    def call(model, x, matrix):
        found = model.solve(*OPERATORS[kind][0](x, matrix), sigma)
        draws = [own.sample(3, torch.Generator().manual_seed(0)) for own in (found, model)]
        return found.mean, found.std, found.log_evidence, found.p_value, *draws

    agrees("default", call, X, MATRIX, waits=OPERATORS[kind][1])


def test_predict_and_draws_for_given_targets(monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", "torch")  # the CPU's kernel leaves out landmarks of little weight

    def call(model, x):
        found, generator = [model.predict(x), model.predict(x, 8.0)], torch.Generator().manual_seed(0)
        draws = found[1].sample(3, generator), model.sample(2, generator, given={"strength": 30})
        return [(own.mean, own.std) for own in found], draws

    agrees("aligned", call, fitted_model("aligned")[1], waits=None)


def test_what_is_invalid_on_the_device_gives_nan():
    with simulated():
        model, x = copy.deepcopy(fitted_model("default")[0]).to(DEVICE), X.to(DEVICE)
        levels, broken = moved([torch.tensor([0.1, -1, 0.1, torch.inf, 0, 0.1]), MATRIX.where(MATRIX < 2, torch.nan)])
        assert model.solve(x, x > 0, levels).mean.isnan().all(1).tolist() == [False, True, False, True, False, False]
        assert model.solve(x[:, :7], broken, 0.1).mean.isnan().all()


@pytest.mark.parametrize("name", ["picture", "series"])
def test_solve_by_windows(name, monkeypatch, passes_apart):
    monkeypatch.setattr("torch_mt.inverse.loop._LEVELS", 2)
    x = fitted_model(name)[1][:1]
    agrees(name, lambda model, x, mask: model.solve(x, mask, 0.1).mean, x, randn(*x.shape[2:]) > 0)
