"""The CUDA path in Triton's interpreter. `test_triton.py` runs each function in a process that has that on."""

import os
from dataclasses import replace
from functools import partial
from unittest import mock

import torch

from scripts.benchmarks.without_gpu import cost_of
from tests import noises
from tests.by_hand import holding, model_of, random_model, three_gaussians, with_rules
from tests.support import RECIPES, ROOT, SIGMA, bumps, held, randn, ribbon
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser
from torch_mt.inference.cuda import launches, plan
from torch_mt.inference.cuda.constants import LEAVING_COLUMNS, RUNGS
from torch_mt.inference.cuda.tables import ModelTables
from torch_mt.inference.interface import MIXED, SEARCHES
from torch_mt.inference.reference import walk as reference
from torch_mt.model import FitSummary, Frame, Scaling, Subspace

X = ribbon(3, seed=1)[0]


def by(backend, call, *arguments):
    with (
        mock.patch.dict(os.environ, TORCH_MT_BACKEND=backend),
        mock.patch.object(plan, "_launch", wraps=plan._launch) as launched,
    ):
        result = call(*arguments)
    assert launched.called == (backend == "triton")
    return result


def assert_rows_close(found, expected, share):
    """Each row within a share of its own size."""
    found, expected = (values.reshape(len(values), -1).double() for values in (found, expected))
    size = expected.abs().amax(1, keepdim=True).nan_to_num(1).clamp(min=1e-300)
    torch.testing.assert_close(found / size, expected / size, rtol=0, atol=share, equal_nan=True)


def with_gradients(model, x, sigma, **options):
    leaves = [t.to(x.dtype).clone().requires_grad_() for t in (x, sigma) if torch.is_tensor(t)]
    y = model(leaves[0], leaves[1] if len(leaves) > 1 else sigma, **options)
    return y.detach(), *torch.autograd.grad(y, leaves, randn(*x.shape, seed=4).to(x.dtype))


def agrees(model, x, sigma, **options):
    """In float32 and by either way of weighing, with the reference in float64."""
    expected = by("torch", lambda: with_gradients(model, x.double(), sigma, **options))
    for by_products in (False, True):
        with mock.patch.object(launches, "_products_pay", return_value=by_products) as asked:
            assert_agree(by("triton", lambda: with_gradients(model, x, sigma, **options)), expected, sigma)
        if not asked.called:  # no row can be heavy
            break


def assert_agree(found, expected, sigma):
    assert_rows_close(found[0], expected[0], 2e-5)
    assert_rows_close(found[1], expected[1], 2e-3)
    if torch.is_tensor(sigma):  # the change over a factor of e in σ, which may be less than the estimate's rounding
        size = expected[0].abs().flatten(1).amax(1)
        torch.testing.assert_close(sigma * found[2].double() / size, sigma * expected[2] / size, rtol=2e-3, atol=2e-5)


def the_walk():
    def compare(model, z):
        variance = torch.linspace(0.5, 2, len(z), dtype=z.dtype)
        for search in SEARCHES.values():
            for check in (False, True):
                arguments = (with_rules(model, check=check), z, variance, search)
                assert torch.equal(launches.locate(*arguments), reference.locate(*arguments)), (search, check)

    for size, rank, d, dtype in [
        (1, 1, 1, torch.float32),
        (7, 3, 2, torch.float64),
        (45, 19, 3, torch.float32),
        (9, 600, 2, torch.float32),
    ]:
        model = random_model(size, rank, d)
        compare(model, (model.mixture.landmarks[torch.arange(3) * 7 % size] + 1.3 * randn(3, rank, seed=5)).to(dtype))
    hub = model_of(9 * randn(80, 2), [[[1, 0], [0, 1]]] * 80, [(0, n) for n in range(80)], [(1, n) for n in range(80)])
    compare(hub, hub.mixture.landmarks[[79, 40, 1]])
    ties = model_of([[0, 0], [4, 1], [4, -1], [4, 1]], [[[1, 0]]] * 4, [(0, 1), (0, 2), (0, 3)], [(0, 2), (0, 1)])
    compare(ties, torch.tensor([[4.0, 0], [2, 0.5], [4, 1]]))
    ties, z = with_rules(ties, check=True), torch.tensor([[torch.nan, 0], [4, -1], [torch.inf, 1]])
    ends = launches.locate(ties, z, torch.ones(3), MIXED)[:, 0]
    assert ends[1] == reference.locate(ties, z[1:2], torch.ones(1), MIXED)[0, 0]
    assert all(0 <= end < 4 for end in ends)


def every_level():
    levels = torch.tensor([0, 1e-7, 0.003, 0.02, 0.3, 30, 1e4])
    noisy = ribbon(7, seed=1)[0] + levels[:, None] * randn(7, X.shape[1], seed=3)
    for make in RECIPES.values():
        model = make().fit(ribbon(1000)[0])
        agrees(model, X, None)
        for n in (0, 2, 6):
            agrees(model, noisy[n : n + 1], float(levels[n]))
        agrees(model, noisy[[0, 2, 4, 5, 6]], levels[[0, 2, 4, 5, 6]])
        assert_rows_close(by("triton", model, noisy, levels), by("torch", model, noisy.double(), levels), 2e-5)
    agrees(holding(with_rules(three_gaussians(), walk_limit=0.0, linear_share=0.1)), randn(3, 7), None)
    assert by("triton", model, X, torch.tensor([-1, torch.nan, torch.inf])).isnan().all()


def gradients_under_weak_noise():
    """One landmark has nearly all the weight, and the covariances of the gradient must not cancel."""
    model = RECIPES["paper"]().fit(ribbon(4000)[0])
    found, expected = (
        by(b, with_gradients, model, x, SIGMA / 10)[1] for b, x in (("triton", X), ("torch", X.double()))
    )
    assert_rows_close(found, expected, 1e-4)


def odd_sizes():
    def framed(model, size):
        axes = torch.linalg.qr(randn(size, model.mixture.rank)).Q.T.contiguous()
        scaling = Scaling(randn(size).double(), 0.5 + randn(size, seed=1).double().abs())
        model = replace(model, frame=Frame(scaling, None, Subspace(axes, axes)), facts=FitSummary([size], 9, 1))
        return with_rules(model, outside_variance=0.1, linear_share=0.2)

    hub = model_of(randn(20, 2), [[[1, 0]]] * 20, [(m, n) for m in range(20) for n in range(20) if m != n])
    wide = random_model(3, 300, 1)
    models = [random_model(1, 1, 1), hub, framed(three_gaussians(), 270), framed(random_model(18, 70, 2), 75)]
    for model in models:
        x = model.frame.decode(model.mixture.landmarks[torch.arange(2) % model.mixture.size])
        agrees(holding(model), x + randn(*x.shape, seed=2), torch.tensor([1.0, 9]))
    agrees(holding(wide), wide.mixture.landmarks[:1] + randn(1, 300, seed=2), 1.0)
    agrees(holding(with_rules(wide, projection=True)), randn(1, 300), None)
    agrees(holding(models[2]), 20 * randn(19, 270), 20.0)
    assert holding(hub)(torch.zeros(0, 2), 1.0).shape == (0, 2)


@mock.patch("torch_mt.inference.routes._FEWEST_GROUPS", 1)  # or so small a model would have but one
def coarser_mixtures():
    model = holding(with_rules(held(ManifoldDenoiser().fit(ribbon(1000)[0])), coarsen=True, walk_limit=1.5))
    sizes = ModelTables(held(model)).mixtures(coarsen=True).indices[2 : 3 * RUNGS.value : 3].tolist()
    assert sizes[:4] == [model.num_landmarks] * 4 and len(set(sizes)) > 4
    levels = torch.tensor([0.014, 0.16, 0.16, 0.5, 100])
    x = ribbon(5, seed=1)[0] + levels[:, None] * randn(5, X.shape[1], seed=3)
    agrees(model, x, levels)
    agrees(model, x[3:4], 0.5)
    agrees(model, x[3:4], 0.5, search="exhaustive")


def far_clusters():
    """Products would lose the distances within each, so they must not be chosen."""
    model = random_model(12, 5, 1)
    landmarks = model.mixture.landmarks + 3e4 * (-1) ** torch.arange(12)[:, None]
    model = holding(with_rules(replace(model, mixture=model.mixture._replace(landmarks=landmarks)), walk_limit=0.0))
    x = landmarks[:4] + randn(4, 5, seed=3)
    with mock.patch.object(launches, "_WORTH_PRODUCTS", 0):
        torch.testing.assert_close(by("triton", model, x, 1.0), model(x.double(), 1.0).float(), rtol=0, atol=0.02)


def products_in_parts():
    model, x = holding(with_rules(three_gaussians(), walk_limit=0.0)), randn(70, 7)
    with mock.patch.object(launches, "_TABLE", 1):
        agrees(model, x, torch.linspace(0, 3, 70))


def odd_input():
    model = ManifoldDenoiser().fit(ribbon(1000)[0])
    broken = X.clone()
    broken[0, 3], broken[2, 44] = torch.nan, torch.inf
    calls = {
        "not finite": lambda: [model(broken), model(broken, 0.0), model(broken, 1.0)],
        "half precision": lambda: [model(X.half()).float(), model(X.bfloat16(), torch.tensor(1.0).half()).float() / 4],
        "a view": lambda: model(X.T.contiguous().T, torch.linspace(0.01, 1, 6)[::2]),
        "float64": lambda: model(X.double(), SIGMA / 2),
        "at its own level": lambda: model(X, "auto"),
        "assessed": lambda: model.assess(X),
        "score": lambda: model.score(X) * SIGMA,
        "second derivative": lambda: torch.autograd.functional.hvp(lambda x: model(x, 0.3).square().sum(), X, X)[1],
        "vmap": lambda: torch.vmap(model)(X),
        "compiled": lambda: with_gradients(torch.compile(model, fullgraph=True, backend="aot_eager"), X, 0.3),
        "exported": lambda: torch.export.export(model, (X,)).module()(X),
        "located": lambda: model.locate(X),
    }
    for name, call in calls.items():
        torch.testing.assert_close(by("triton", call), call(), rtol=1e-3, atol=1e-3, equal_nan=True, msg=name)

    # At this offset float32 has steps of 0.8 σ, so the origin must not be rounded to one of them.
    far = ManifoldDenoiser(sigma=SIGMA).fit(ribbon(1000)[0].double() + 1e5)
    x = X + 1e5
    for backend in ("torch", "triton"):
        assert (by(backend, far, x) != far(x.double()).float()).float().mean() < 0.01
    tiny = ManifoldDenoiser().fit(ribbon(1000)[0] * 1e-21)
    agrees(tiny, X * 1e-21, torch.tensor([1e-23, 1e-22, 1e-20]))


def every_noise():
    stored = ROOT / "tests" / "stored" / "v2"
    grid = [noises.along(noises.along(SIGMA * randn(n, 8, 9, seed=n), 1, 0.6), 2, 0.6) for n in (2000, 2)]
    mixed = SIGMA * randn(900, 45, seed=8) @ (torch.eye(45) + randn(45, 45) / 12)
    cases = {
        "stationary": (ManifoldDenoiser(noise="stationary"), bumps(2000, (8, 9)) + grid[0], bumps(2, (8, 9)) + grid[1]),
        "full": (ManifoldDenoiser(noise_sample=mixed), ribbon(900)[1] + mixed, ribbon(2)[1] + mixed[:2]),
        "white": (ManifoldDenoiser(), ribbon(1000)[0], X[:2]),
    }
    for kind, (model, train, x) in cases.items():
        assert model.fit(train).noise.kind == kind
        wave = torch.sin(0.3 * torch.arange(x[0].numel())).view_as(x[0])
        # As in training, with a strong signal unlike any there, and with louder noise.
        x = torch.stack([x[0], x[1] + wave, model(x[1]).lerp(x[1], 2.5)])
        y = by("triton", model, x)
        assert [torch.equal(*pair) for pair in zip(x, y, strict=True)] == [False, True, False], kind
        agrees(model, x, None)
        agrees(model, x[:1], 0.3)
    many = x[[0, 1, 0, 1, 0, 0, 1]]
    with mock.patch.object(launches, "_BUSY", 2):  # so that a program has several suspects
        assert (by("triton", model, many) == many).all(1).nonzero().flatten().tolist() == [1, 3, 6]

    counts = ManifoldDenoiser(noise="counts").fit(noises.training("counts")[:1500])
    irregular = ManifoldDenoiser.load(stored / "irregular.safetensors")
    gappy = irregular.landmarks[:1].index_fill(1, torch.tensor(2), torch.nan) + 0.02 * randn(1, 12)
    for model, x in ((counts, noises.unseen("counts")[:1]), (irregular, gappy)):
        assert_rows_close(by("triton", model, x), model(x), 1e-3)


def patches():
    image = torch.linspace(0, 1, 24) + 0.1 * randn(1, 24, 24)
    model, crops = PatchDenoiser(0.1, patch_size=4).fit(image), image[:, :9, :9].expand(2, 1, 9, 9)
    for x, sigma in ((crops[0], None), (crops, torch.tensor([0.2, 0]))):
        torch.testing.assert_close(by("triton", model, x, sigma), model(x, sigma), rtol=0, atol=1e-4)
    series = torch.arange(400.0).sin() + 0.1 * randn(1, 2, 400)
    windows, x = WindowDenoiser(8, 0.1).fit(series), series[..., :20]
    torch.testing.assert_close(by("triton", windows, x), windows(x), rtol=0, atol=1e-4)


def traffic():
    model = ManifoldDenoiser(landmarks=40).fit(ribbon(2000, size=1024)[0])
    x = randn(32, 1024)
    shared = ModelTables(held(model)).width / LEAVING_COLUMNS.value  # each tile of columns reads the graph coordinates
    with mock.patch.object(launches, "_BUSY", 1):  # as in a large batch, whose sums are not split
        passes = [cost_of(partial(model, x, sigma), interpret=True).bytes / x.nbytes - shared for sigma in (100.0, 0.1)]
    assert 2 < passes[0] < 2.25 and passes[1] < 3.25
