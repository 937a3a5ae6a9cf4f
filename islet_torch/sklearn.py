"""scikit-learn estimators. They need the ``sklearn`` extra."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError("islet_torch.sklearn needs scikit-learn: install islet-torch with its [sklearn] extra") from error

from islet_torch.layer import ISLETLayer
from islet_torch.passes.batches import COPY_BYTES, as_tensor

__all__ = ["ISLETClassifier", "ISLETRegressor"]

Array = NDArray[Any]


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        rank: int | Sequence[int] | str = 3,
        *,
        shape: Sequence[int] | None = None,
        fit_intercept: bool = True,
        passes: int | str = 2,
        ridge: float | str = "auto",
        sparse_modes: Sequence[int] = (),
        whiten: bool = False,
    ) -> None:
        self.rank = rank
        self.shape = shape
        self.fit_intercept = fit_intercept
        self.passes = passes
        self.ridge = ridge
        self.sparse_modes = sparse_modes
        self.whiten = whiten

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _samples(self, x: Any, shape: Sequence[int] | None) -> Array:
        """The input as (samples, *shape). Flat rows, as most transformers give, are folded."""
        array: Array = check_array(x, allow_nd=True, ensure_all_finite=False, input_name="X")
        if shape is None and array.ndim < 3:
            raise ValueError(
                f"X has shape {array.shape}: give it as (samples, *shape), or set shape= to fold flat rows"
            )
        if shape is not None and array.shape[1:] not in (tuple(shape), (prod(shape),)):
            raise ValueError(
                f"X has shape {array.shape}, but each sample must have shape {tuple(shape)} or {prod(shape)} values"
            )
        return array if shape is None else array.reshape(len(array), *shape)

    def _fit(self, x: Any, y: Array, out_features: int | None, **task: Any) -> None:
        x = self._samples(x, self.shape)
        settings: dict[str, Any] = self.get_params()
        dtype = torch.float64 if x.dtype == np.float64 else torch.float32
        layer = ISLETLayer(
            x.shape[1:], settings["rank"], bias=self.fit_intercept, out_features=out_features, dtype=dtype
        )
        options = {name: settings[name] for name in ("passes", "ridge", "sparse_modes", "whiten")}
        self.report_ = layer.fit(x, y, **options, **task, distributed=False, progress=False)
        self.layer_, self.n_features_in_ = layer.requires_grad_(False), prod(layer.shape)
        self.coef_ = layer.coefficient().numpy()
        self.intercept_ = np.zeros(out_features or 1) if layer.bias is None else layer.bias.numpy().copy()

    def _outputs(self, x: Any) -> torch.Tensor:
        check_is_fitted(self)
        x, step = self._samples(x, self.layer_.shape), max(1, COPY_BYTES // (8 * self.n_features_in_))
        outputs = torch.cat([self.layer_(as_tensor(x[first : first + step], "X")) for first in range(0, len(x), step)])
        if not outputs.isfinite().all():
            raise ValueError("X contains NaN or infinity: remove or fill those values")
        return outputs


class ISLETRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Low-rank tensor regression for ``X`` (samples, *shape), or for flat rows with ``shape`` set.

    The other parameters are those of ``ISLETLayer`` and its ``fit``.

    Attributes:
        coef_: (*shape), or (targets, *shape) if y has two axes.
        intercept_: a number, or (targets,).
        layer_: the fitted layer; ``report_`` is its report.
    """

    def fit(self, X: Any, y: Any) -> "ISLETRegressor":
        y = check_array(y, ensure_2d=False, input_name="y")
        self._fit(X, y, y.shape[1] if y.ndim == 2 else None)
        self.intercept_ = self.intercept_ if y.ndim == 2 else self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        return self._outputs(X).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ISLETClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Low-rank logistic or multinomial regression, with the regressor's parameters and two more.

    Args:
        lasso: an L1 penalty on the core in place of the ridge penalty.
        class_weight: "balanced", or a dictionary from class to weight.

    Attributes:
        coef_: (1, *shape) for two classes, and otherwise (classes, *shape).
        intercept_: (1,) or (classes,).
    """

    def __init__(
        self,
        rank: int | Sequence[int] | str = 3,
        *,
        shape: Sequence[int] | None = None,
        fit_intercept: bool = True,
        passes: int | str = 2,
        ridge: float | str = "auto",
        sparse_modes: Sequence[int] = (),
        whiten: bool = False,
        lasso: float | str | None = None,
        class_weight: str | Mapping[Any, float] | None = None,
    ) -> None:
        super().__init__(
            rank,
            shape=shape,
            fit_intercept=fit_intercept,
            passes=passes,
            ridge=ridge,
            sparse_modes=sparse_modes,
            whiten=whiten,
        )
        self.lasso = lasso
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any) -> "ISLETClassifier":
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights: Any = self.class_weight
        if isinstance(weights, Mapping):
            if unknown := set(weights) - set(classes.tolist()):
                raise ValueError(f"class_weight names {sorted(unknown)}, which y does not hold")
            weights = [weights.get(name, 1.0) for name in classes.tolist()]
        outputs, family = (1, "binomial") if len(classes) <= 2 else (len(classes), "multinomial")
        self._fit(X, labels, outputs, family=family, lasso=self.lasso, class_weight=weights)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        return self._outputs(X).squeeze(1).numpy()

    def predict_proba(self, X: Any) -> Array:
        logits = self._outputs(X)
        return torch.nn.functional.pad(logits, (len(self.classes_) - logits.shape[1], 0)).softmax(1).numpy()

    def predict(self, X: Any) -> Array:
        chosen = self.predict_proba(X).argmax(1)
        result: Array = self.classes_[chosen]
        return result
