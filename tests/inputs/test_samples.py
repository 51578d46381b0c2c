import copy

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.support import RECIPES, assert_same_fit, assert_same_model, ribbon
from torch_mt import ManifoldDenoiser

TRAIN = ribbon(1500)[0]


def test_every_kind_of_data_gives_the_same_fit(recipe, tmp_path):
    np.save(tmp_path / "x.npy", TRAIN.numpy())
    expected = RECIPES[recipe]().fit(TRAIN)
    kinds = [
        TRAIN.double(),
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        np.asfortranarray(TRAIN.numpy().astype(">f8")),
        TRAIN.split(77),
        TRAIN.tolist(),
        DataLoader(TensorDataset(TRAIN, TRAIN[:, 0]), 1499),
    ]
    for data in kinds:
        assert_same_fit(RECIPES[recipe]().fit(ribbon(99, seed=4)[0]).fit(data), expected)


def test_pycbc_time_series():
    series = [pytest.importorskip("pycbc.types").TimeSeries(row, delta_t=1 / 64) for row in TRAIN.numpy()]
    model = ManifoldDenoiser().fit(series)
    assert_same_model(model, ManifoldDenoiser().fit(TRAIN))
    assert torch.equal(model(series[0]), model(TRAIN[0]))
    with pytest.raises(ValueError, match="a sample to a row"):
        model.fit(series[0])


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_bad_data_is_named_and_changes_nothing(model, method):
    before, spoilt = copy.deepcopy(model), ribbon(20_000)[0]
    spoilt[17_321, 3] = torch.nan
    cases = [
        (spoilt, "row 17321 of the data holds NaN"),
        (iter(spoilt.nan_to_num(torch.inf).split(1000)), "row 17321"),
        ([TRAIN, TRAIN[:, :7]], r"row 1500 of the data has shape \[7\], expected \[45\]"),
        (TRAIN[:, 0], "a sample to a row"),
        (np.array([["a", "b"]]), "must hold real numbers"),
        ("noisy.npy", "must be an array or an iterable"),
    ]
    for data, complaint in cases:
        with pytest.raises(ValueError, match=complaint):
            getattr(model, method)(data)
    with pytest.raises(ValueError, match="no rows"):
        model.fit(TRAIN[:0])
    with pytest.raises(ValueError, match="as many rows"):
        getattr(model, method)(TRAIN, clean=TRAIN[:10])
    assert_same_model(
        model.partial_fit(TRAIN[:0]).partial_fit(ribbon(9, seed=3)[0]), before.partial_fit(ribbon(9, seed=3)[0])
    )
