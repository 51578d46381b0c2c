"""The times of calls, windows and `solve` on one device, beside rank-20 PCA and a copy of the same values.

It needs no extra. So its waveforms are chirps of the size of `gw`, with two parameters.
"""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial

import click
import torch
from torch import Tensor

from scripts.common import SIGMA, race, with_noise
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser, datasets

SIZE, BATCHES = 2048, (1, 64, 1024, 16_384)
Case = tuple[str, Tensor, Callable[[], object]]  # with the batch whose size counts


def chirps(count: int, seed: int) -> Tensor:
    pitch, decay = 1 + torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed))
    before = torch.linspace(1, 0, SIZE)
    waves = (2 * math.pi * (20 + 6 * pitch) * before**0.625).cos() * (-4 * decay * before).exp()
    return waves / waves.norm(dim=1, keepdim=True)


def with_backward(model: ManifoldDenoiser, x: Tensor, sigma: object) -> Tensor:
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(model(leaf, sigma), leaf, x)[0]


def of_calls(model: ManifoldDenoiser, clean: Tensor) -> Iterator[Case]:
    sizes = model.graph_buffers.landmarks.shape
    click.echo(f"D = {clean[0].numel():,}, with {sizes[0]:,} landmarks in {sizes[1]} coordinates", err=True)
    noise = with_noise(torch.zeros(clean.shape), 1.0, 2).to(clean.device)
    for batch in BATCHES:
        for sigma in (None, 0.1, 1.0):
            x, name = clean[:batch] + (sigma or SIGMA) * noise[:batch], f"`m(x, {sigma})`" if sigma else "`m(x)`"
            yield name, x, partial(model, x, sigma)
            if batch == 1024:
                yield f"{name}, with backward", x, partial(with_backward, model, x, sigma)
    levels = torch.logspace(-2, 1, 1024, device=clean.device)
    x = clean[:1024] + levels[:, None] * noise[:1024]
    yield "a σ for each row", x, partial(model, x, levels)


def of_chirps(device: str) -> Iterator[Case]:
    model = ManifoldDenoiser(align=None).fit(with_noise(chirps(20_000, 0), SIGMA)).to(device)
    clean = chirps(BATCHES[-1], 1).to(device)
    yield from of_calls(model, clean)
    x, matrix = clean[:300], with_noise(torch.zeros(12, SIZE), SIZE**-0.5, 2).to(device)
    y = x @ matrix.T
    yield "`solve`, 12 projections", x, lambda: model.solve(y, matrix, 0.001).mean
    yield "`solve`, with `std`", x, lambda: model.solve(y, matrix, 0.001).std


def of_file(path: str, device: str) -> Iterator[Case]:
    model = ManifoldDenoiser.load(path)
    clean = model.sample(BATCHES[-1], generator=torch.Generator().manual_seed(0))
    return of_calls(model.to(device), clean.to(device))


def of_moving_rows(device: str) -> Iterator[Case]:
    noisy = torch.from_numpy(datasets.sample("pulses", 8000)[0])
    x = noisy[:1024].to(device)
    yield "`m(x)` on `pulses`, aligned", x, partial(ManifoldDenoiser().fit(noisy).to(device), x)


def of_windows(device: str) -> Iterator[Case]:
    waves = torch.linspace(0, 40, 512).sin()
    image = with_noise(torch.outer(waves, waves.flip(0) + 0.3).sign().expand(1, 3, -1, -1) / 2, 0.1)
    small = image.reshape(3, 8, 64, 8, 64).permute(1, 3, 0, 2, 4).flatten(0, 1)[:32].to(device)
    levels = torch.linspace(0.05, 0.2, 32, device=device)
    for model in (PatchDenoiser(0.1), WindowDenoiser(8, 0.1)):
        name, x = type(model).__name__, image.to(device)
        model.fit(image[..., :192, :192]).to(device)
        yield f"`{name}`, 512 × 512 in colour", x, partial(model, x)
        yield f"`{name}`, the same with σ", x, partial(model, x, 0.1)
        yield f"`{name}`, 64 × 64 with a σ for each", small, partial(model, small, levels)


def captured(call: Callable[[], object]) -> Callable[[], object]:
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(torch.cuda.Stream()):
        call()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        call()
    return graph.replay


def row(name: str, x: Tensor, call: Callable[[], object]) -> list[str]:
    rows = x if x.ndim == 2 else x.reshape(-1, SIZE)
    axes = rows.new_ones(rows.shape[1], 20)
    contestants = {"call": call, "pca": lambda: rows @ axes @ axes.T, "copy": x.clone}
    times = race(contestants | ({"graph": captured(call)} if x.is_cuda else {}), rounds=9)
    ratios = (f"{times['call'] / times[key]:,.2f}" for key in ("pca", "copy"))
    result = f"{1e6 * times['graph']:,.0f} µs from a CUDA graph" if x.is_cuda else "ran"
    return [name, f"{len(x):,}", f"{1e6 * times['call']:,.0f}", *ratios, result]


@click.command(help=__doc__)
@click.option("--device", default="cuda", show_default=True)
@click.option("--model", type=click.Path(exists=True), help="Time only the calls of this model, of rows at σ = 0.01.")
def main(device: str, model: str | None) -> None:
    click.echo("| case | batch | µs | ÷ PCA | ÷ copy | result |\n" + "| --- " * 6 + "|")
    failed = False
    for cases in [partial(of_file, model)] if model else [of_chirps, of_moving_rows, of_windows]:
        for name, x, call in cases(device):
            try:
                cells = row(name, x, call)
            except Exception as error:
                words = " ".join(str(error).replace("|", " ").split())[:300]
                cells, failed = [name, f"{len(x):,}", *"–––", f"FAILS: {type(error).__name__}: {words}"], True
            click.echo(f"| {' | '.join(cells)} |")
    sys.exit(failed)


if __name__ == "__main__":
    main()
