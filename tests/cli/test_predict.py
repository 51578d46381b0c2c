"""`train --targets` and `predict`."""

import numpy as np
import pandas as pd
import pytest

from tests.moving import ringing
from tests.support import cli
from torch_mt import load

pytestmark = pytest.mark.usefixtures("in_a_folder")
NOISY, _, PARAMETERS = (part.numpy() for part in ringing(800))
TABLE = pd.DataFrame(NOISY).add_prefix("t")
TABLE.insert(0, "id", [f"s{n:03}" for n in range(800)])


def test_columns_of_the_table_are_targets_and_its_labels_are_kept():
    TABLE.assign(frequency=PARAMETERS[:, 0], strength=PARAMETERS[:, 1]).to_csv("known.csv", index=False)
    TABLE[:50].assign(t7=lambda table: table.t7.where(table.index > 0)).to_csv("new.csv", index=False)
    cli("train", "known.csv", "--targets", "frequency,strength", "--out", "m.safetensors")
    assert load("m.safetensors").columns == list(TABLE.columns[1:])
    cli("predict", "m.safetensors", "new.csv", "--out", "told.csv")
    told = pd.read_csv("told.csv")
    assert list(told.columns[:5]) == ["id", "frequency_mean", "frequency_std", "frequency_q05", "frequency_q95"]
    assert told.id.equals(TABLE.id[:50]) and np.abs(told.frequency_mean - PARAMETERS[:50, 0]).max() < 0.15
    assert pd.Series(PARAMETERS[:50, 1]).between(told.strength_q05, told.strength_q95).mean() > 0.75
    cli("predict", "m.safetensors", "new.csv", "--out", "told.xlsx")
    assert pd.read_excel("told.xlsx").id.equals(told.id)


def test_classes_come_from_a_table_of_their_own():
    TABLE.to_csv("x.csv", index=False)
    classes = pd.DataFrame({"id": TABLE.id, "pitch": np.where(PARAMETERS[:, 0] > 4, "type 1", "type 2")})
    classes.to_csv("classes.csv", index=False)
    cli("train", "x.csv", "--targets", "classes.csv", "--out", "m.safetensors")
    cli("predict", "m.safetensors", "x.csv", "--out", "told.parquet")
    told = pd.read_parquet("told.parquet")
    assert list(told.columns) == ["id", "predicted_class", "probability_type 1", "probability_type 2"]
    assert (told.predicted_class == classes.pitch).mean() > 0.97
    classes[::-1].to_csv("classes.csv", index=False)
    assert "put both in one order" in cli("train", "x.csv", "--targets", "classes.csv", "--out", "n.st", fails=True)


def test_arrays_and_what_does_not_fit():
    np.save("x.npy", NOISY)
    np.save("y.npy", PARAMETERS)
    cli("train", "x.npy", "--targets", "y.npy", "--align", "none", "--out", "m.st")
    cli("predict", "m.st", "x.npy", "--out", "told.csv")
    expected = load("m.st").predict(NOISY).mean
    np.testing.assert_allclose(pd.read_csv("told.csv")[["0_mean", "1_mean"]], expected, rtol=1e-4)
    assert "must end in .csv" in cli("predict", "m.st", "x.npy", "--out", "told.npy", fails=True)
    assert "is no file" in cli("train", "x.npy", "--targets", "z.npy", "--out", "n.st", fails=True)
    cli("train", "x.npy", "--out", "n.st")
    assert "has no targets" in cli("predict", "n.st", "x.npy", "--out", "other.csv", fails=True)
