"""The figures and tables of the results."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scripts.common import SIGMA, table
from torch_mt import plots

COST = "multiplications"
LANDMARK = "landmark MSE"
OUTPUT = "output MSE"
_NAMES = {"mixed": "mixed order", "exhaustive": "nearest neighbour", "first": "first order", "zero": "zero order"}


def _panels() -> tuple[Figure, dict[str, Axes]]:
    figure = Figure((10, 4), dpi=100, layout="constrained")
    panels = dict(zip((LANDMARK, OUTPUT), figure.subplots(1, 2), strict=True))
    for error, ax in panels.items():
        ax.set(xscale="log", yscale="log", xlabel="multiplications a sample", ylabel=error)
    return figure, panels


def _scatter(panels: dict[str, Axes], results: list[dict], style: str, label: str) -> None:
    for error, ax in panels.items():
        if error in results[0]:
            ax.plot([r[COST] for r in results], [r[error] for r in results], style, label=label, alpha=0.8)


def draw_tradeoff(denoisers: dict, defaults: list[dict], pca: dict, networks: list[dict], path: Path) -> None:
    figure, panels = _panels()
    for search, style in (("mixed", "C0o"), ("exhaustive", "C1s")):
        _scatter(panels, [result[search] for result in denoisers.values()], style, f"paper, {_NAMES[search]}")
    _scatter(panels, defaults, "C2*-", "default recipe, by rank")
    _scatter(panels, [pca], "kD", "PCA + Wiener")
    _scatter(panels, networks, "C4^", "autoencoders")
    panels[OUTPUT].axhline(2 * SIGMA**2, color="0.5", linestyle=":", label="floor σ²d")
    figure.legend(*panels[OUTPUT].get_legend_handles_labels(), loc="outside upper center", ncols=6, fontsize=8)
    plots.save(figure, path)


def draw_ablation(denoisers: dict, path: Path) -> None:
    figure, panels = _panels()
    for search, style in (("mixed", "C0o"), ("first", "C3v"), ("zero", "C1s")):
        _scatter(panels, [result[search] for result in denoisers.values()], style, _NAMES[search])
    panels[OUTPUT].legend()
    plots.save(figure, path)


def _records(rows: list[dict]) -> str:
    return table(list(rows[0]), (list(row.values()) for row in rows))


def _sections(sections: dict[str, list[dict]]) -> str:
    return "\n".join(f"### {title}\n\n{_records(rows)}" for title, rows in sections.items())


def tables(
    denoisers: dict, defaults: list[dict], pca: dict, networks: list[dict], scaling: list[dict], stuck: list[dict]
) -> str:
    walks = [
        {"denoiser": n, "landmarks": r["landmarks"]}
        | {
            f"{name}: {key}": r[search][key]
            for search, name in (("mixed", "walk"), ("exhaustive", "scan"))
            for key in (OUTPUT, LANDMARK, COST)
        }
        for n, r in denoisers.items()
    ]
    ablation = [
        {"denoiser": n}
        | {
            f"{_NAMES[search]}: {key}": r[search][key]
            for key in (OUTPUT, COST)
            for search in ("mixed", "first", "zero")
        }
        for n, r in denoisers.items()
    ]
    others = [
        {"method": name, **{key: r[key] for key in ("rank", COST, OUTPUT)}}
        for name, r in [*(("default recipe", r) for r in defaults), ("PCA + Wiener", pca)]
    ]
    trained = [r | {"widths": " ".join(map(str, r["widths"]))} for r in networks]
    sections = {
        "The twelve denoisers": walks,
        "Ablation": ablation,
        "Beside the paper": others,
        "Autoencoders": trained,
        "Algorithm 3 on the ideal graph: distance to the clean signal ÷ σ√d": scaling,
        "Algorithm 3 with and without tunnels": stuck,
    }
    return _sections(sections)


def differences(orders: list[dict], readings: list[dict]) -> str:
    return "\n" + _sections({"Denoiser 1 by the order of its samples": orders, "Output MSE by IncrPCA": readings})
