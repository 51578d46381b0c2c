"""What each format version stored keeps opening, gives the answers that it gave, and can learn on."""

import functools

import numpy as np
import pytest
import torch
from torch import nn

from tests.stored.make import COLUMNS, LEVEL, SIGMA
from tests.support import ROOT, assert_same_model, mse, python
from torch_mt import ManifoldDenoiser, PatchDenoiser
from torch_mt.files import records

VERSIONS = [ROOT / "tests" / "stored" / f"v{n}" for n in range(1, records.VERSION + 1)]
NAMES = {v: sorted({path.stem for path in v.glob("*.safetensors")} - {"patches"}) for v in VERSIONS}
needs_recent_torch = pytest.mark.skipif(torch.__version__ < (2, 14), reason="torch reads no program of a later torch")
every_name = pytest.mark.parametrize(
    ("folder", "name"), [(v, name) for v in VERSIONS for name in NAMES[v]], ids=lambda v: getattr(v, "name", v)
)


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def expected(folder):
    with np.load(folder / "expected.npz") as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


@functools.cache
def unpickled(folder):
    """Each of its modules serves one test."""
    return torch.load(folder / "modules.pt", weights_only=False)


def assert_close(found, expected):
    """Within a fiftieth of the noise, which leaves room for any processor's rounding."""
    torch.testing.assert_close(found, expected, rtol=0, atol=SIGMA / 50)


def assert_same_answers(model, name, expected):
    x = expected[f"{name}.x"]
    assert model.columns == (COLUMNS if name == "named" else None)
    assert_close(model(x), expected[f"{name}.y"])
    assert_close(model(x, LEVEL), expected[f"{name}.y_at_level"])
    assert_close(model.score(x) * SIGMA**2, expected[f"{name}.score"] * SIGMA**2)


def assert_denoises_as_well(patches, expected):
    """A stored model of patches has today's second pass, and so not its old answers."""
    x, ramp = expected["patches.x"], torch.linspace(0, 1, 40)[:12]
    assert mse(patches(x), ramp) < 1.1 * mse(expected["patches.y"], ramp)


def assert_learns_on(model, name, expected):
    """It takes in more samples, and what it then removes is mostly what it removed before."""
    x, y, seen = expected[f"{name}.x"], expected[f"{name}.y"], model.summary()["samples seen"]
    model.partial_fit(expected[f"{name}.more"])
    assert model.summary()["samples seen"] == seen + 60
    assert mse(model(x), y) < mse(x.where(x.isfinite(), y), y) / 10


@every_name
def test_model_files(folder, name, expected, tmp_path):
    assert f"v{records.read_header(folder / f'{name}.safetensors').version}" == folder.name
    model = ManifoldDenoiser.load(folder / f"{name}.safetensors")
    model.save(tmp_path / "again", exact_resume=True)
    for loaded in (model, ManifoldDenoiser.load(tmp_path / "again")):
        assert_same_answers(loaded, name, expected)
        assert_learns_on(loaded, name, expected)


def test_the_file_of_a_patch_denoiser(folder, expected, tmp_path):
    model, twin = PatchDenoiser.load(folder / "patches.safetensors"), PatchDenoiser(stride=1)
    model.save(tmp_path / "again")
    twin.load_state_dict(model.state_dict())
    for loaded in (model, twin, PatchDenoiser.load(tmp_path / "again")):
        assert_denoises_as_well(loaded, expected)


def test_state_dicts(folder, expected):
    modules = nn.ModuleDict({name: ManifoldDenoiser() for name in NAMES[folder]} | {"patches": PatchDenoiser(stride=1)})
    modules.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    assert_denoises_as_well(modules["patches"], expected)
    for name in NAMES[folder]:
        assert_same_answers(modules[name], name, expected)
        assert_same_model(modules[name], ManifoldDenoiser.load(folder / f"{name}.safetensors"))
        assert_learns_on(modules[name], name, expected)


@every_name
def test_pickled_modules(folder, name, expected):
    model = unpickled(folder)[name]
    assert_same_answers(model, name, expected)
    assert_same_model(model, ManifoldDenoiser.load(folder / f"{name}.safetensors"))
    assert_learns_on(model, name, expected)


def test_what_only_a_pickle_holds(folder, expected):
    modules = torch.load(folder / "modules.pt", weights_only=False)
    assert_denoises_as_well(modules["patches"], expected)

    assert_same_answers(modules["unsynced"], "paper", expected)
    eager = modules["paper"].partial_fit(expected["paper.more"])
    for more in (expected["paper.more"][:0], expected["default.more"]):
        torch.testing.assert_close(
            modules["unsynced"].partial_fit(more).state_dict(), eager.partial_fit(more).state_dict()
        )

    rows = torch.cat([expected["scaled.x"], expected["scaled.more"]])
    fresh = ManifoldDenoiser(1, noise_scale=modules["scaled"].graph_buffers.unit, seed=3)
    assert_close(modules["unfitted"].fit(rows)(rows), fresh.fit(rows)(rows))


@pytest.mark.parametrize("home", ["patches", "patches.denoiser", "windows.patches"])
def test_a_pickle_opens_in_a_process_that_imported_nothing_of_ours(home):
    """One of a PatchDenoiser may begin with any of the modules that it once lived in."""
    paths = [str(folder / "modules.pt") for folder in VERSIONS]
    code = f"""import pickle, torch
print(pickle.loads(b"ctorch_mt.{home}\\nPatchDenoiser\\n.").__name__)
print(*(torch.load(path, weights_only=False)["paper"].sigma for path in {paths}))"""
    assert python("-c", code).stdout.split() == ["PatchDenoiser"] + [str(SIGMA)] * len(VERSIONS)


@needs_recent_torch
def test_exported_programs(folder, expected):
    assert_close(torch.export.load(folder / "paper.pt2").module()(expected["paper.x"]), expected["paper.y"])
    program, model = (
        torch.export.load(folder / "whitened.pt2").module(),
        ManifoldDenoiser.load(folder / "whitened.safetensors"),
    )
    x, levels = expected["whitened.x"].requires_grad_(), torch.full((16,), LEVEL)
    assert_close(program(x, levels), expected["whitened.y_at_level"])
    assert_close(*(torch.autograd.grad(function(x, levels).square().sum(), x) for function in (program, model)))


@pytest.mark.parametrize("name", ["default", "stream", "paper"])
def test_more_files_of_format_1(name):
    expected = np.load(ROOT / "tests/stored/v1_expected.npz")
    model = ManifoldDenoiser.load(ROOT / f"tests/stored/v1_{name}.safetensors")
    assert_close(model(expected["x"]), torch.from_numpy(expected[name]))


@needs_recent_torch
@pytest.mark.parametrize("version", VERSIONS[1:], ids=lambda folder: folder.name)
def test_an_exported_program_that_imputes_its_rows(version):
    expected = np.load(version / "expected.npz")
    program = torch.export.load(version / "irregular.pt2").module()
    assert_close(program(torch.from_numpy(expected["irregular.x"])), torch.from_numpy(expected["irregular.y"]))


@needs_recent_torch
def test_an_exported_program_of_the_default_call_leaves_an_unfamiliar_row_alone():
    folder = ROOT / "tests/stored/v5/release"
    expected = np.load(folder / "expected.npz")
    program = torch.export.load(folder / "default.pt2").module()
    found = program(rows := torch.from_numpy(expected["rows"]))
    assert_close(found[:-1], torch.from_numpy(expected["denoised_rows"][:-1]))
    assert_close(found[-1], rows[-1])
