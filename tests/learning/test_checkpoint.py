import pytest

from tests.support import RECIPES, assert_same_model, ribbon
from torch_mt import Checkpoint, ManifoldDenoiser
from torch_mt.files import records

NOISY = ribbon(12_000)[0]


@pytest.fixture
def interrupted(monkeypatch, tmp_path):
    """Runs a fit until it has saved, and gives the file."""

    def run(model):
        save = records.save

        def then_stop(*arguments):
            save(*arguments)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(records, "save", then_stop)
            model.fit(NOISY, checkpoint=Checkpoint(tmp_path / "run.ckpt", every=0))
        return tmp_path / "run.ckpt"

    return run


def test_a_fit_goes_on_to_the_same_model_and_deletes_the_file(recipe, interrupted):
    path = interrupted(RECIPES[recipe]())
    assert_same_model(RECIPES[recipe]().fit(NOISY, checkpoint=path), RECIPES[recipe]().fit(NOISY))
    assert not path.exists()


def test_the_file_of_another_run_is_refused_and_stays(interrupted):
    path = interrupted(ManifoldDenoiser())
    saved = path.read_bytes()
    for seed, noisy, tag in ((1, NOISY, ""), (0, NOISY.flip(0), ""), (0, NOISY, "other")):
        with pytest.raises(ValueError, match="other data or other options"):
            ManifoldDenoiser(seed=seed).fit(noisy, checkpoint=Checkpoint(path, tag=tag))
    assert path.read_bytes() == saved
    ManifoldDenoiser(seed=1).fit(NOISY, checkpoint=Checkpoint(path, every=0, resume=False, keep=True))
    assert path.read_bytes() != saved


@pytest.mark.parametrize("rows", [slice(1234, 1235), slice(-5, -4)], ids=["early", "late"])
def test_one_changed_row_makes_other_data(recipe, rows, tmp_path):
    RECIPES[recipe]().fit(NOISY[:4000], checkpoint=Checkpoint(tmp_path / "run", every=0, keep=True))
    changed = NOISY[:4000].clone()
    changed[rows] *= -1
    with pytest.raises(ValueError, match="other data or other options"):
        RECIPES[recipe]().fit(changed, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("resume", [False, True])
def test_a_file_that_is_no_checkpoint_is_left_alone(default, resume, tmp_path):
    default.save(tmp_path / "model")
    (tmp_path / "notes").write_text("keep me")
    for path in sorted(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="is not a checkpoint"):
            ManifoldDenoiser().fit(NOISY, checkpoint=Checkpoint(path, every=0, resume=resume))
        assert path.read_bytes() == before
