import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.support import RECIPES, SIZE, assert_same_model, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser
from torch_mt.inputs.columns import ColumnRequest
from torch_mt.inputs.dataframes import choose_columns

NAMES = [f"Ch{n}" for n in range(SIZE)]
X = ribbon(4000)[0]
TABLE = pd.DataFrame(X.numpy(), np.arange(4000)[::-1], NAMES).assign(id=np.arange(4000), site="north")
MIXED = TABLE.sample(frac=1, axis=1, random_state=0).rename(columns=str.lower)


@pytest.fixture(scope="module")
def named():
    with pytest.warns(DenoiserWarning, match="'id', 'site' are taken for labels"):
        return ManifoldDenoiser().fit(TABLE)


@pytest.mark.parametrize(
    ("name", "column", "is_label"),
    [
        ("x", np.arange(200) * 0.5, True),
        ("x", np.arange(200) * 7919 % 13, True),
        ("x", pd.date_range("2024", periods=200), True),
        ("Time (s)", randn(200).numpy(), True),
        ("patientID", randn(200).numpy(), True),
        ("x", np.zeros(200), False),
        ("x", np.arange(200) + 3 * randn(200).numpy(), False),
        ("lipid", randn(200).numpy(), False),
        ("time_constant", randn(200).numpy(), False),
    ],
)
def test_what_is_taken_for_a_label(name, column, is_label):
    assert choose_columns(TABLE[NAMES][:200].assign(**{name: column}), ColumnRequest()).labels == [name] * is_label


def test_counts_are_no_labels():
    assert choose_columns((100 * TABLE[NAMES]).round().assign(id=0), ColumnRequest()).labels == ["id"]


def test_calls_match_columns_by_name(named, default):
    assert named.columns == NAMES and default.columns is None
    order = [int(name[2:]) for name in MIXED if name.startswith("ch")]
    levels = torch.linspace(0.01, 0.1, len(X))
    assert torch.equal(named(MIXED), default(X)[:, order])
    assert torch.equal(named(MIXED, levels), default(X, levels)[:, order])
    assert torch.equal(named.score(MIXED), default.score(X)[:, order])
    torch.testing.assert_close((named.assess(MIXED), named.locate(MIXED)), (default.assess(X), default.locate(X)))
    expected = TABLE.assign(**dict(zip(NAMES, default(X).numpy().T, strict=True))).rename(columns=str.lower)
    pd.testing.assert_frame_equal(named.denoise_table(MIXED), expected[MIXED.columns])


def test_a_wrong_column_is_named_and_nothing_is_learned(named):
    model = copy.deepcopy(named)
    for call in (model, model.partial_fit):
        with pytest.raises(ValueError, match="lacks the column 'Ch3'"):
            call(TABLE.drop(columns="Ch3"))
        with pytest.raises(ValueError, match="knows no column 'more'"):
            call(TABLE.assign(more=TABLE.Ch1))
        with pytest.raises(ValueError, match="'Ch3' must hold real numbers"):
            call(TABLE.assign(Ch3="high"))
    assert_same_model(model, named)


def test_names_are_stored_in_every_way_and_forgotten_by_a_new_fit(named, tmp_path):
    named.save(tmp_path / "m")
    (twin := ManifoldDenoiser()).load_state_dict(named.state_dict())
    for model in (ManifoldDenoiser.load(tmp_path / "m"), twin, pickle.loads(pickle.dumps(named))):
        assert model.columns == NAMES and torch.equal(model(MIXED[:3]), named(MIXED[:3]))
    assert twin.fit(X).columns is None


def test_a_stream_keeps_the_order_of_its_first_table(recipe):
    model, twin = RECIPES[recipe]().partial_fit(TABLE[:2000], labels=["id"]), RECIPES[recipe]().partial_fit(X[:2000])
    for rows in ribbon(20_000, seed=1)[0].split(4000):  # past the warm-up
        model.partial_fit(pd.DataFrame(rows.numpy(), columns=NAMES).iloc[:, ::-1])
        twin.partial_fit(rows)
    assert model.columns == NAMES and torch.equal(model(X), twin(X))


def test_tables_in_parts(default):
    model = ManifoldDenoiser().fit([TABLE[:1000], MIXED[1000:]], columns="ch*")
    assert model.columns == NAMES and torch.equal(model(X), default(X))


@pytest.mark.parametrize("learn", ["fit", "partial_fit"])
def test_described_noise_is_matched_to_the_data(learn):
    noise = (randn(2000, SIZE) * torch.linspace(0.01, 0.02, SIZE)).numpy()
    frame = pd.DataFrame(noise, columns=NAMES)

    def learned(data, **described):
        return getattr(ManifoldDenoiser(**described), learn)(data, labels=["id"])

    expected = learned(X, noise_sample=noise)(X)
    assert torch.equal(learned(MIXED, noise_sample=frame.assign(id=range(2000)))(TABLE), expected)
    assert torch.equal(learned(TABLE, noise_sample=frame.add_prefix("dark "))(TABLE), expected)  # by position
    assert torch.equal(learned(MIXED, noise_scale=frame.std())(TABLE), learned(X, noise_scale=frame.std().values)(X))


def test_pandas_own_gaps():
    table = TABLE.convert_dtypes()
    table.iloc[5, 5] = pd.NA
    with pytest.raises(ValueError, match=r"row 5.*NaN"):
        ManifoldDenoiser().fit(table, labels=["id"])
    found = ManifoldDenoiser(allow_missing=True).fit(table, labels=["id"]).denoise_table(table)
    assert found.iloc[5, 5] == pytest.approx(float(ribbon(4000)[1][5, 5]), abs=0.01)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.csc_array])
def test_a_sparse_matrix_is_dense_only_in_chunks(kind, monkeypatch):
    dense = ribbon(60_000)[0].relu()
    matrix, heights = kind(dense.numpy()), []
    toarray = (csr := type(matrix.tocsr())).toarray
    monkeypatch.setattr(csr, "toarray", lambda part: heights.append(part.shape[0]) or toarray(part))
    model, twin = (ManifoldDenoiser(sigma=0.01, landmarks=30).fit(x).partial_fit(x) for x in (matrix, dense))
    assert_same_model(model, twin)
    assert torch.equal(model(matrix), twin(dense)) and max(heights) < len(dense)
