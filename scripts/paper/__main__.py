"""Run the paper's experiments, and write their figures and tables. An interrupted run goes on where it stopped."""

import hashlib
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import click

from scripts.common import CONFIGS, workload
from torch_mt.files.atomic import replacing
from torch_mt.files.text import read_toml

from . import autoencoders, pictures, report, tangents, theorem, tradeoff


@click.command(help=__doc__)
@click.argument("config_file", type=click.Path(exists=True, dir_okay=False))
@click.option("--out", required=True, type=click.Path(path_type=Path))
def main(config_file: str, out: Path) -> None:
    config = read_toml(config_file)
    data = cache(partial(workload, "gw", config["train"], config["test"]))
    sizes = (config["train"], config["test"])

    def step(name: str, settings: object, run: Callable[[], Any], picture: Path | None = None) -> Any:
        """The result of `run`, from an earlier run if that had the same settings."""
        path = out / "steps" / f"{name}.json"
        stamp = hashlib.sha256(repr((sizes, settings)).encode()).hexdigest()
        known = json.loads(path.read_text()) if path.exists() and (picture is None or picture.exists()) else {}
        if known.get("settings") != stamp:
            click.echo(f"running {name}")
            known = {"settings": stamp, "result": run()}
            with replacing(path) as file:
                file.write(json.dumps(known).encode())
        return known["result"]

    denoisers = {}
    for n in config["denoisers"]:
        recipe = read_toml(CONFIGS / "paper" / f"denoiser_{n:02}.toml")
        denoisers[n] = step(f"denoiser_{n}", recipe, lambda n=n: tradeoff.paper_recipe(data(), n))
    defaults = [
        step(f"default_{r}", r, lambda r=r: tradeoff.default_recipe(data(), r)) for r in (*config["ranks"], None)
    ]
    pca = step("pca", None, lambda: tradeoff.pca(data()))
    budget = {key: value for key, value in config["autoencoders"].items() if key != "widths"}
    networks = [
        step(f"autoencoder_{n}", (widths, budget), lambda widths=widths: autoencoders.train(data(), widths, **budget))
        for n, widths in enumerate(config["autoencoders"]["widths"], 1)
    ]
    differences = config.get("differences", {"orders": 1, "denoisers": [1]})
    orders = step("orders", differences["orders"], lambda: tangents.orders(data(), differences["orders"]))
    readings = [step(f"readings_{n}", n, lambda n=n: tangents.readings(data(), n)) for n in differences["denoisers"]]
    scaling = step("scaling", config["theorem"], partial(theorem.scaling, **config["theorem"]))
    stuck = step(
        "swiss_roll",
        config["theorem"],
        partial(theorem.swiss_roll, config["theorem"]["points"], config["theorem"]["test"]),
    )
    curve = out / "training_curve.png"
    graphs = out / "graphs.jpg"
    step("training_curve", None, lambda: pictures.curve(data(), curve), curve)
    step("graphs", config["stages"], lambda: pictures.graphs(config["stages"], graphs), graphs)

    report.draw_tradeoff(denoisers, defaults, pca, networks, out / "tradeoff.png")
    report.draw_ablation(denoisers, out / "ablation.png")
    with replacing(out / "tables.md") as file:
        file.write(report.tables(denoisers, defaults, pca, networks, scaling, stuck).encode())
        file.write(report.differences(orders, readings).encode())
    click.echo(f"figures and tables.md are in {out}")


if __name__ == "__main__":
    main()
