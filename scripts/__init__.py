"""Benchmarks, examples and the paper's experiments. Run one from the root: python -m scripts.benchmarks.speed."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

# Released module names, which keep running. For their sake scripts import each other by absolute names.
RELEASED_NAMES = {
    **{f"bench_{n}": f"benchmarks/{n}" for n in ("accuracy", "diffusion", "images", "memory", "scale", "speed")},
    **{f"example_{n}": f"examples/{n}" for n in ("inpainting", "recovery", "sampling")},
    "paper_images": "paper/images",
}


class _ReleasedNames:
    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        package, _, script = name.partition(".")
        if package != __name__ or script not in RELEASED_NAMES:
            return None
        return spec_from_file_location(name, Path(__file__).parent / f"{RELEASED_NAMES[script]}.py")


sys.meta_path.append(_ReleasedNames)
