import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tests.support import SIGMA, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.sklearn import ManifoldTransformer

NOISY, CLEAN = (rows.numpy() for rows in ribbon(1500))


@pytest.mark.filterwarnings("ignore")  # its data has no noise to find
def test_the_checks_of_scikit_learn():
    results = check_estimator(ManifoldTransformer(), on_fail=None)
    assert len(results) > 40
    assert [(own["check_name"], own["exception"]) for own in results if own["status"] == "failed"] == []


def test_it_takes_what_the_denoiser_takes_and_gives_what_it_gives():
    ours, theirs = (inspect.signature(own).parameters for own in (ManifoldTransformer, ManifoldDenoiser))
    assert {name: own.default for name, own in ours.items()} == {name: own.default for name, own in theirs.items()}
    assert np.array_equal(ManifoldTransformer().fit_transform(NOISY), ManifoldDenoiser().fit(NOISY)(NOISY))


@pytest.mark.filterwarnings("ignore:sigma = ")
def test_a_grid_search_finds_sigma_without_clean_data():
    search = GridSearchCV(ManifoldTransformer(check=False), {"sigma": [SIGMA / 3, SIGMA, 3 * SIGMA]}, cv=2)
    assert search.fit(NOISY).best_params_ == {"sigma": SIGMA}


def test_a_pipeline_keeps_the_names_and_the_index():
    table = pd.DataFrame(NOISY, columns=[f"band {n}" for n in range(45)], index=np.arange(1500)[::-1])
    pipeline = make_pipeline(ManifoldTransformer(), Ridge()).set_output(transform="pandas").fit(table, CLEAN[:, 0])
    denoised = pipeline[0].transform(table)
    assert denoised.index.equals(table.index) and list(pipeline[1].feature_names_in_) == list(table)
    assert list(pipeline[0].get_feature_names_out()) == list(table)
    assert np.square(denoised.to_numpy() - CLEAN).mean() < 0.2 * SIGMA**2
    with pytest.raises(ValueError, match="feature names"):
        pipeline.predict(table.iloc[:, ::-1])


def test_a_failed_fit_leaves_the_model():
    transformer = ManifoldTransformer().fit(NOISY)
    before = transformer.transform(NOISY)
    with pytest.raises(ValueError, match="sigma"):
        transformer.set_params(sigma=-1).fit(NOISY[:, :5])
    assert np.array_equal(transformer.transform(NOISY), before)


def test_a_table_that_is_sorted_downwards_and_numpys_booleans():
    table = pd.DataFrame(ribbon(1000)[0].numpy()).add_prefix("band ")
    transformer = ManifoldTransformer(landmarks=16, check=np.True_).fit(table)
    np.testing.assert_array_equal(transformer.transform(table.iloc[::-1]), transformer.transform(table)[::-1])
