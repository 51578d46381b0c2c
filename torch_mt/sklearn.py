"""The denoiser as a transformer of scikit-learn. Needs the `sklearn` extra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy import ndarray

from .denoiser import ManifoldDenoiser
from .errors import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ManifoldTransformer"]


class ManifoldTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Denoises the rows of X. Its parameters are those of `ManifoldDenoiser`, and its output has the features of X.

    Every column is a feature, so take identifiers out first. `keep` may name columns of a DataFrame.

    Attributes:
        denoiser_: the fitted `ManifoldDenoiser`.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if X had any.
    """

    def __init__(
        self,
        intrinsic_dim: int | None = None,
        sigma: float | None = None,
        *,
        seed: int = 0,
        landmarks: int | None = None,
        max_landmarks: int | None = None,
        max_rank: int | None = None,
        noise_scale: Any = None,
        noise_sample: Any = None,
        radius: Any = None,
        check: bool = True,
        projection: bool = False,
        noise: str = "auto",
        allow_missing: bool = False,
        keep: Sequence[int | str] | None = None,
        spikes: bool | None = None,
        levels: bool | None = None,
        screen: bool = True,
        align: str | None = "auto",
        half_life: float | None = None,
    ) -> None:
        given = locals().copy()
        self.__dict__.update({name: value for name, value in given.items() if name != "self"})

    def _checked(self, X: Any, reset: bool) -> Any:
        finite = "allow-nan" if self.get_params()["allow_missing"] else True
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32], ensure_all_finite=finite
        )

    def _new_denoiser(self) -> ManifoldDenoiser:
        """Make the unfitted denoiser. It sees arrays alone, so settings by column name are put in the order of X."""
        settings, names = self.get_params(deep=False), list(getattr(self, "feature_names_in_", ()))
        for key in ("noise_scale", "noise_sample"):
            if hasattr(given := settings[key], "iloc"):
                settings[key] = np.asarray(given[names] if set(given.keys()) == set(names) else given)
        return ManifoldDenoiser(**settings)

    def _learn(self, X: Any, more: bool, method: str) -> Self:
        before = vars(self).copy()
        try:
            X = self._checked(X, reset=not more)
            denoiser = self.denoiser_ if more else self._new_denoiser()
            names = getattr(self, "feature_names_in_", None)
            self.denoiser_: ManifoldDenoiser = getattr(denoiser, method)(
                X, columns=None if names is None else list(names)
            )
        except BaseException:
            self.__dict__ = before  # with the features of the model that it keeps
            raise
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn afresh from the noisy rows of X. y is ignored."""
        return self._learn(X, False, "fit")

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from more rows. y is ignored."""
        return self._learn(X, hasattr(self, "denoiser_"), "partial_fit")

    def _rows(self, X: Any) -> tuple[Any, str | None]:
        """The checked rows of X, and the σ to call with.

        A model of clean data takes each row at the level that it shows.
        """
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        rows = torch.from_numpy(X.copy()) if isinstance(X, ndarray) else X
        return rows, "auto" if self.denoiser_.sigma == 0 and self.denoiser_.noise.kind != "none" else None

    def transform(self, X: Any) -> ndarray:
        """The denoised rows, in the precision of X."""
        rows, sigma = self._rows(X)
        return self.denoiser_(rows, sigma).numpy()

    def score_samples(self, X: Any) -> ndarray:
        """The log density of each noisy row."""
        rows, sigma = self._rows(X)
        return self.denoiser_.assess(rows, sigma).log_density.numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of noisy rows, by which `GridSearchCV` compares settings with no clean data."""
        return float(np.nanmean(self.score_samples(X)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.get_params()["allow_missing"]
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
