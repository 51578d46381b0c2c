"""Every block of code in the README and the manual. The blocks of a page run in order, in a folder of their own.

A comment after `print(...)` is what it must print. A Python block that begins with `# NAME.py` is a script, which a
later command runs. Commands that would install, build or serve are run as far as their arguments.
"""

import ast
import math
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import edfio
import matplotlib
import nibabel
import numpy as np
import pytest
from PIL import Image
from skimage import data

from tests.support import ROOT, cli, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"\d+\.?\d*")
RNG = np.random.default_rng(0)


def photo(path):
    pixels = data.astronaut()[40:104, 160:224] + 15 * RNG.standard_normal((64, 64, 3))
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(path)


def album(path):
    path.mkdir()
    photo(path / "1.png")


def night(path):
    values = np.sin(np.arange(4000) / 9) ** 3 + 0.1 * RNG.standard_normal(4000)
    edfio.Edf([edfio.EdfSignal(values, 100)]).write(path)


def head(path):
    ball = np.square(np.indices((20, 20, 20)) - 10).sum(0) < 50
    nibabel.save(nibabel.Nifti1Image(np.float32(ball + 0.1 * RNG.standard_normal(ball.shape)), np.eye(4)), path)


READERS_OWN = {"photo.png": photo, "other.png": photo, "album": album, "night.edf": night, "head.nii.gz": head}


def run_command(program, *words):
    for name in READERS_OWN.keys() & words:
        if not Path(name).exists():
            READERS_OWN[name](Path(name))
    if program == "torch-mt":
        cli(*words, *["--help"] * (words[0] == "check"))  # which cli/test_check.py runs in full
    elif program == "torchrun":
        python("-m", "torch.distributed.run", *words, cwd=Path.cwd())
    elif program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
        assert words in [("install", f".[{extra}]") for extra in extras]
    else:
        assert (program, words[0]) == ("tensorboard", "--logdir")
        assert any(Path(words[1]).rglob("events.out.tfevents.*"))
    if "--out" in words:
        assert Path(words[words.index("--out") + 1]).exists()


def is_as_told(printed, told):
    """Another processor sums in another order, and learns a slightly different model."""
    pairs = zip(NUMBER.findall(printed), NUMBER.findall(told), strict=True)
    return NUMBER.split(printed) == NUMBER.split(told) and all(
        math.isclose(float(a), float(b), rel_tol=0.25 if "." in b else 0.06) for a, b in pairs
    )


def run_python(code, names, capsys):
    """Returns what was printed otherwise than told."""
    if script := re.match(r"# (\w+\.py)\n", code):
        Path(script[1]).write_text(code)
        return []
    wrong = []
    for statement in ast.parse(code).body:
        capsys.readouterr()
        exec(compile(ast.Module([statement], []), "<the manual>", "exec"), names)
        line = code.splitlines()[statement.end_lineno - 1]
        if line.startswith("print("):
            printed, told = capsys.readouterr().out.strip(), line.rpartition("  # ")[2]
            wrong += [f"{line}\n    printed {printed}"] * (not is_as_told(printed, told))
    return wrong


def blocks_of(page):
    return [block for block in BLOCK.findall(page.read_text("utf-8")) if block[0] != "text"]


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_of_a_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names, wrong = {"__name__": "__main__"}, []
    for language, code in blocks_of(page):
        assert language in ("python", "sh")
        if language == "python":
            wrong += run_python(code, names, capsys)
        else:
            for line in code.splitlines():
                run_command(*shlex.split(line, comments=True))
    assert not wrong, "\n".join(wrong)


def test_the_links_of_the_readme_lead_somewhere():
    """Those of the manual are checked by `make docs`."""
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / path).read_text("utf-8").lower()


def test_the_warnings_that_the_guide_explains_are_those_of_the_source():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "torch_mt").rglob("*.py"))
    table = (ROOT / "docs/guides/noise.md").read_text("utf-8").partition("| the warning says |")[2].partition("\n\n")[0]
    quotes = [line.split("|")[1].strip() for line in table.splitlines()[2:]]
    assert quotes and [quote for quote in quotes if quote not in source] == []
