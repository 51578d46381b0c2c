import numpy as np
import pandas as pd
import pytest

from tests.support import SIZE, assert_same_model, cli, ribbon
from torch_mt import ManifoldDenoiser

pytestmark = [pytest.mark.filterwarnings("always::torch_mt.DenoiserWarning"), pytest.mark.usefixtures("folder")]
NAMES = [f"Ch{n}" for n in range(SIZE)]
X = ribbon(4000)[0].numpy()
TABLE = pd.DataFrame(X, columns=NAMES).assign(t=np.arange(4000) / 8, site="north")


@pytest.fixture
def named(folder):
    ManifoldDenoiser().fit(TABLE, columns=NAMES).save("named.st")


def test_labels_take_no_part_and_names_are_matched(default):
    TABLE.to_parquet("x.parquet")
    assert "labels, which take no part: 't', 'site'" in cli("train", "x.parquet", "--out", "m.st")
    assert "'Ch0', 'Ch1'" in cli("inspect", "m.st")
    model = ManifoldDenoiser.load("m.st")
    assert model.columns == NAMES and np.array_equal(model(X), default(X))
    turned = TABLE[:5].iloc[:, ::-1].rename(columns=str.upper)  # too few rows to tell that t is a label
    turned.to_csv("y.csv", index=False)
    assert "'SITE', 'T'" in cli("denoise", "m.st", "y.csv", "--out", "out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == list(turned) and found[["SITE", "T"]].equals(turned[["SITE", "T"]])
    np.testing.assert_allclose(found.iloc[:, :1:-1], default(X[:5]), atol=1e-6)


@pytest.mark.parametrize("flags", [["--labels", "gain,t"], ["--columns", "ch*"], ["--labels", 46, "--labels", 48]])
def test_labels_by_hand(flags):
    TABLE.assign(gain=X[::-1, 0]).to_parquet("x.parquet")
    cli("train", "x.parquet", "--out", "m.st", *flags)
    assert ManifoldDenoiser.load("m.st").columns == NAMES


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda table: table.drop(columns="Ch7"), "lacks the column 'Ch7'"),
        (lambda table: table.rename(columns={"Ch7": "Ch 7"}), "lacks the column 'Ch7'; it has 'Ch 7'"),
        (lambda table: table.assign(extra=table.Ch3), "knows no column 'extra'"),
        (lambda table: table.assign(Ch3=table.Ch3.where(table.index != 9)), "line 11, column 4 ('Ch3') is empty"),
    ],
)
def test_a_table_that_does_not_fit_is_named(named, folder, change, complaint):
    change(TABLE[:50]).to_csv("y.csv", index=False)
    assert complaint in cli("denoise", "named.st", "y.csv", "--out", "out.csv", fails=True)
    assert not (folder / "out.csv").exists()


def test_gaps_are_filled(named):
    TABLE[:50].assign(Ch3=TABLE.Ch3.where(TABLE.index != 9)).to_csv("y.csv", index=False, na_rep="NA")
    cli("denoise", "named.st", "y.csv", "--out", "out.csv", "--allow-missing")
    assert pd.read_csv("out.csv").Ch3[9] == pytest.approx(float(ribbon(4000)[1][9, 3]), abs=0.01)


def test_without_names_on_either_side_columns_go_by_position(named, default):
    TABLE[:50].rename(columns=lambda name: name[::-1]).to_csv("y.csv", index=False)
    cli("denoise", "model.safetensors", "y.csv", "--out", "a.npy")
    np.savetxt("bare.csv", X[:50], delimiter=",")
    cli("denoise", "named.st", "bare.csv", "--out", "b.npy")
    for name in ("a.npy", "b.npy"):
        np.testing.assert_allclose(np.load(name), default(X[:50]), atol=1e-6)


def test_the_other_files_of_training_are_matched_too():
    scale = np.linspace(0.008, 0.012, SIZE)
    TABLE.to_parquet("x.parquet")
    pd.DataFrame([scale], columns=NAMES).iloc[:, ::-1].to_csv("scale.csv", index=False)
    cli("train", "x.parquet", "--out", "m.st", "--noise-scale", "scale.csv")
    assert_same_model(
        ManifoldDenoiser.load("m.st"),
        ManifoldDenoiser(noise_scale=scale).fit(TABLE.astype({"Ch0": float}), columns=NAMES),
    )
