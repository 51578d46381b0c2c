"""Signals that move: what aligning gains and costs, the errors of parameters, and how many weak ones are found."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from scripts.common import machine, race, seconds, table, with_noise
from torch_mt import ManifoldDenoiser
from torch_mt.series import sweep

TRAIN, TEST, TEMPLATES = 20_000, 2000, 1000
STRENGTH = (20.0, 60.0)  # the norm of a signal, under noise of level 1
WEAK, FALSE_ALARMS = 6.0, 1e-3


def chirp(delay: Tensor, frequency: Tensor, rate: Tensor, phase: Tensor) -> Tensor:
    """A radar's or a bat's, within 512 values."""
    t = torch.arange(512) - delay
    return (-(t / 30).square()).exp() * (2 * math.pi * t * (frequency + rate * t) + phase).cos()


def line(centre: Tensor, width: Tensor) -> Tensor:
    """A Lorentzian spectral line, within 512 values."""
    return 1 / (1 + ((torch.arange(512) - centre) / width).square())


def relaxation(fast: Tensor, share: Tensor) -> Tensor:
    """Two exponentials that start with their 256 values, so that nothing moves."""
    t = torch.linspace(0, 1, 256)
    return share * (-fast * t).exp() + (1 - share) * (-2 * t).exp()


Ranges = dict[str, tuple[float, float]]
FAMILIES: dict[str, tuple[Callable[..., Tensor], Ranges]] = {
    "chirps": (
        chirp,
        {"delay": (100, 412), "frequency": (0.08, 0.12), "rate": (2e-4, 6e-4), "phase": (0, 2 * math.pi)},
    ),
    "lines": (line, {"centre": (100, 412), "width": (2, 8)}),
    "relaxations": (relaxation, {"fast": (10, 40), "share": (0.5, 0.9)}),
}


def drawn(
    name: str, count: int, seed: int, strength: tuple[float, float] = STRENGTH
) -> tuple[Tensor, dict[str, Tensor]]:
    """Clean signals, and their parameters, which are uniform."""
    signal, ranges = FAMILIES[name]
    generator = torch.Generator().manual_seed(seed)
    values = {key: torch.empty(count).uniform_(*ends, generator=generator) for key, ends in ranges.items()}
    signals = signal(**{key: own[:, None] for key, own in values.items()})
    values["strength"] = torch.empty(count).uniform_(*strength, generator=generator)
    return signals * (values["strength"] / signals.norm(dim=1))[:, None], values


def of_family(name: str) -> tuple[list[object], list[list[object]]]:
    """Its row of the table of alignment, and one row for each of its parameters."""
    (train, known), (clean, truth) = drawn(name, TRAIN, 0), drawn(name, TEST, 1)
    noisy, x, floor = with_noise(train, 1.0, 2), with_noise(clean, 1.0, 3), len(known)
    known.pop("phase", None)  # an angle is no number to average
    models = ManifoldDenoiser(), ManifoldDenoiser(align=None)
    fits = [seconds(partial(own.fit, noisy)) for own in models]
    errors = [float((own(x) - clean).square().sum(1).mean()) / floor for own in models]
    model, batch = ManifoldDenoiser().fit(noisy, targets=known), x[:1024]
    calls = {"default": models[0], "unaligned": models[1], "predict": model.predict}
    times = race({key: partial(call, batch) for key, call in calls.items()})
    ratios = fits[0] / fits[1], times["default"] / times["unaligned"], times["predict"] / times["default"]
    found, nearest, rows = model.predict(x), torch.cdist(x, train).argmin(1), []
    low, high = found.sample(400, torch.Generator().manual_seed(0)).quantile(torch.tensor([0.05, 0.95]), 0)
    for n, key in enumerate(known):
        ours, theirs = ((own - truth[key]).square().mean().sqrt() for own in (found.mean[:, n], known[key][nearest]))
        inside = ((low[:, n] <= truth[key]) & (truth[key] <= high[:, n])).float().mean()
        rows.append([f"{name}: {key}", float(ours / truth[key].std()), float(ours / theirs), f"{inside:.0%}"])
    return [name, str(model.summary()["alignment"]).partition(",")[0], *errors, *ratios], rows


def detection() -> list[object]:
    """The shares of weak chirps that pass each statistic's threshold, and the rate at which noise passes ours."""
    train, templates = drawn("chirps", TRAIN, 0, (4, 20))[0], drawn("chirps", TEMPLATES, 4, (1, 1))[0]
    model, x = ManifoldDenoiser(sigma=0).fit(train), with_noise(drawn("chirps", TEST, 1, (WEAK, WEAK))[0], 1.0, 3)
    noise = with_noise(torch.zeros(100_000, x.shape[1]), 1.0, 5)
    alone = sweep(model, noise.flatten(), 1.0, step=x.shape[1], false_alarms=FALSE_ALARMS)
    found = sweep(model, x.flatten(), 1.0, step=x.shape[1])
    assert alone.threshold is not None
    spectra = torch.fft.rfft(templates[:100]).conj()

    def of_bank(rows: Tensor) -> Tensor:
        return (rows @ templates.T).amax(1)

    def at_every_lag(rows: Tensor) -> Tensor:
        parts = (torch.fft.rfft(part)[:, None] * spectra for part in rows.split(100))
        return torch.cat([torch.fft.ifft(part, rows.shape[1]).abs().amax((1, 2)) for part in parts])

    others = [(found.ratio, alone.ratio), *((statistic(x), statistic(noise)) for statistic in (of_bank, at_every_lag))]
    passed = [
        found.log_bayes_factor > alone.threshold,
        *(own > null.quantile(1 - FALSE_ALARMS) for own, null in others),
    ]
    false_alarms = (alone.log_bayes_factor > alone.threshold).float().mean()
    return [*(f"{own.float().mean():.0%}" for own in passed), f"{false_alarms:.2%}"]


def main() -> None:
    print(machine())
    ManifoldDenoiser().fit(with_noise(drawn("chirps", TEST, 0)[0], 1.0))  # loads the kernels
    aligning, parameters = zip(*map(of_family, FAMILIES), strict=True)
    header = ["family", "aligned by", "MSE ÷ floor", "with `align=None`", "fit ÷ that one's", "call ÷ that one's"]
    print(table([*header, "`predict` ÷ call"], aligning))
    header = [
        "parameter",
        "RMS error ÷ its spread",
        "÷ the nearest clean training signal's",
        "inside the 90 % interval",
    ]
    print(table(header, [row for rows in parameters for row in rows]))
    header = ["found by `log_bayes_factor`", "`ratio`", "1,000 templates", "100 templates at every delay and phase"]
    print(table([*header, "false alarms at `threshold`"], [detection()]))


if __name__ == "__main__":
    main()
