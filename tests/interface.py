"""The public interface as data. `python tests/interface.py` prints that of whichever torch_mt is installed."""

import inspect
import json
from importlib import import_module
from operator import attrgetter

from torch_mt.cli import main

FUNCTIONS = {
    "torch_mt": [
        "ManifoldDenoiser",
        *(f"ManifoldDenoiser.{name}" for name in ("from_config", "fit", "partial_fit", "sync", "save", "load")),
        *(f"ManifoldDenoiser.{name}" for name in ("forward", "score", "locate", "assess", "denoise_table")),
        *(f"ManifoldDenoiser.{name}" for name in ("solve", "sample", "summary")),
        "PatchDenoiser",
        *(f"PatchDenoiser.{name}" for name in ("fit", "forward", "solve", "find_noise", "save", "load")),
        "WindowDenoiser",
        *(f"WindowDenoiser.{name}" for name in ("fit", "forward", "solve", "save", "load")),
        "Checkpoint",
        "denoise",
        "load",
    ],
    "torch_mt.datasets": ["sample", "clean", "gw_masses"],
    "torch_mt.diffusion": ["DiffusersAdapter", "DiffusersAdapter.forward", "DiffusersAdapter.sample"],
    "torch_mt.ideal": ["ideal_denoiser"],
    "torch_mt.plots": ["plot_graph"],
    "torch_mt.series": ["sweep"],
    "torch_mt.sklearn": ["ManifoldTransformer"],
}


def parameters(module, name):
    """Each parameter, in order, as "kind name" or "kind name = default"."""
    found = inspect.signature(attrgetter(name)(import_module(module))).parameters.values()
    return [f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f" = {p.default!r}") for p in found]


def flags(command):
    """Each flag or argument, with whether it is required, how many values it takes, its default and its choices."""
    described = {}
    for parameter in command.params:
        default = parameter.default if isinstance(parameter.default, str | int | float) else None
        count = "many" if parameter.multiple or parameter.nargs < 0 else int(not getattr(parameter, "is_flag", False))
        for name in (*parameter.opts, *parameter.secondary_opts):
            described[name] = {
                "required": parameter.required,
                "values": count,
                "default": default or None,
                "choices": list(getattr(parameter.type, "choices", ())),
            }
    return described


def interface():
    functions = {f"{module}.{name}": parameters(module, name) for module, names in FUNCTIONS.items() for name in names}
    return {"functions": functions, "commands": {name: flags(command) for name, command in main.commands.items()}}


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
