"""scikit-learn estimators. Besides arrays, `fit` and `predict` take all that `summarize` reads."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from bigridge import api, models
from bigridge.arrays import Floats
from bigridge.blocks.source import ROWS
from bigridge.design.options import Method, Missing, Precision, Standardize
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, needing_extra
from bigridge.formats.arrow.format import ArrowObjects
from bigridge.formats.format import packages_of
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.inputs.opener import Opener
from bigridge.models.classification import Classifier, Labels, Probabilities
from bigridge.models.logistic import LogisticFit
from bigridge.reducing.arguments import Keywords, prepare
from bigridge.reducing.first_pass import reduce_inputs
from bigridge.reducing.updating import with_more_rows
from bigridge.results.attributes import DataAttributes
from bigridge.results.summary import Fit, Summary
from bigridge.solvers.limits import Need, require_spectrum

with needing_extra("sklearn", "The estimators need scikit-learn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["LogisticRidge", "Ridge", "RidgeClassifier"]

_LAZY_PACKAGES = {"dask", "zarr", "h5py", "bigridge", "pathlib", "anndata"}


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        penalty: str | float = "mml",
        *,
        standardize: Standardize = "auto",
        fit_intercept: bool = True,
        missing: Missing = "error",
        method: Method = "auto",
        precision: Precision = "auto",
        memory: int | str | None = None,
    ) -> None:
        self.penalty = penalty
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.method = method
        self.precision = precision
        self.memory = memory

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing != "error"
        return tags

    def _options(self, sample_weight: DataOrColumns) -> Keywords:
        return Keywords(
            weights=_as_weights(sample_weight),
            intercept=self.fit_intercept,
            standardize=self.standardize,
            missing=self.missing,
            method=self.method,
            precision=self.precision,
            memory=self.memory,
        )

    def _checked(self, X: Data, y: DataOrColumns = "no_validation", **rules: object) -> Any:
        """Data in memory is checked as scikit-learn does; the rest must not be loaded for that."""
        if _is_lazy(X):
            return X if isinstance(y, str) and y == "no_validation" else (X, y)
        finite = "allow-nan" if self.missing != "error" else True
        return validate_data(
            self, X, y, accept_sparse=("csr", "csc"), ensure_all_finite=finite, **rules
        )

    def _describe_columns(self, fit: DataAttributes, X: Data) -> None:
        if _is_lazy(X):
            schema = fit._reduction.schema
            self.n_features_in_ = schema.n_columns
            self.__dict__.pop("feature_names_in_", None)
            if schema.column_names:
                self.feature_names_in_ = np.array(schema.column_names, object)


class Ridge(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Bayesian ridge regression.

    Args:
        penalty: A rule of `Summary.fit`, or a number: with `standardize=False`, the `alpha` of
            scikit-learn's Ridge. The other parameters are those of `bigridge.summarize`.

    Attributes:
        coef_, intercept_, penalty_: In the data's units, and the penalty on its own scale.
        fit_: The `Fit`, with everything else.
    """

    def fit(self, X: Data, y: DataOrColumns, sample_weight: DataOrColumns = None) -> Self:
        x, y = self._checked(X, y, multi_output=True, y_numeric=True, ensure_min_samples=2)
        self.__dict__.pop("_running", None)
        return self._keep(api.fit(x, y, self.penalty, **self._options(sample_weight)), X)

    def partial_fit(self, X: Data, y: DataOrColumns, sample_weight: DataOrColumns = None) -> Self:
        """Add rows, and refit exactly as if all had come at once. Memory grows only with p²."""
        first = not hasattr(self, "fit_")
        x, y = self._checked(X, y, multi_output=True, y_numeric=True, reset=first)
        if first:
            prepared = prepare(x, y, self._options(sample_weight))
            reduction = reduce_inputs(*prepared, axis=ROWS)  # more rows will come
        else:
            earlier: Summary = vars(self).get("_running", self.fit_.summary)
            require_spectrum(earlier._reduction, Need.MERGING, "Adding data")
            weights = _as_weights(sample_weight)
            # In scikit-learn the same rows may well come again, as in a second epoch.
            reduction = with_more_rows(earlier._reduction, x, y, None, weights, may_repeat=True)
        self._running = Summary(replace(reduction, training=reduction.training.forgotten()))
        return self._keep(self._running.fit(self.penalty), X)

    def predict(self, X: Data, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Means and, with `return_std`, the scales of the predictive Students."""
        check_is_fitted(self)
        x = self._checked(X, reset=False)
        means = self.fit_.predict(x)
        return (means, self.fit_.predict_se(x)) if return_std else means

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _keep(self, fit: Fit, X: Data) -> Self:
        self.fit_, self.penalty_ = fit, fit.penalty
        self.coef_, self.intercept_ = fit.coef, fit.intercept
        self._describe_columns(fit, X)
        return self


class _Classifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    def decision_function(self, X: Data) -> Floats:
        return self._fitted().decision_function(self._checked(X, reset=False))

    def predict(self, X: Data) -> Labels:
        return self._fitted().predict(self._checked(X, reset=False))

    def predict_proba(self, X: Data) -> Floats:
        return self._fitted().predict_proba(self._checked(X, reset=False))

    def _fitted(self) -> Classifier | LogisticFit:
        check_is_fitted(self)
        return self.fit_

    def _labels(self, X: Data, y: DataOrColumns) -> tuple[Data, DataOrColumns]:
        x, y = self._checked(X, y, ensure_min_samples=2)
        if not _is_lazy(X):
            check_classification_targets(y)
        return x, y

    def _keep(self, model: Classifier | LogisticFit, X: Data, y: DataOrColumns) -> Self:
        linear = model.fit if isinstance(model, Classifier) else model
        if isinstance(y, np.ndarray):
            model.classes = model.classes.astype(y.dtype)
        self.fit_, self.classes_, self.penalty_ = model, model.classes, linear.penalty
        self.coef_, self.intercept_ = np.atleast_2d(linear.coef), np.atleast_1d(linear.intercept)
        self._describe_columns(linear, X)
        return self


class RidgeClassifier(_Classifier):
    """Ridge on classes coded ±1, one against the rest.

    `probabilities` is as for `models.classifier`, and the rest as for `Ridge`.
    """

    def __init__(
        self,
        penalty: str | float = "mml",
        *,
        probabilities: Probabilities = "calibrated",
        standardize: Standardize = "auto",
        fit_intercept: bool = True,
        missing: Missing = "error",
        method: Method = "auto",
        precision: Precision = "auto",
        memory: int | str | None = None,
    ) -> None:
        super().__init__(
            penalty,
            standardize=standardize,
            fit_intercept=fit_intercept,
            missing=missing,
            method=method,
            precision=precision,
            memory=memory,
        )
        self.probabilities = probabilities

    def decision_function(self, X: Data) -> Floats:
        """The predicted codes with their offsets, so that the largest is the predicted class's."""
        return super().decision_function(X) + cast(Classifier, self.fit_).offsets

    def fit(self, X: Data, y: DataOrColumns, sample_weight: DataOrColumns = None) -> Self:
        x, y = self._labels(X, y)
        options = self._options(sample_weight)
        model = models.classifier(x, y, self.penalty, probabilities=self.probabilities, **options)
        self._keep(model, X, y)
        self.intercept_ = self.intercept_ + model.offsets
        return self


class LogisticRidge(_Classifier):
    """Logistic ridge for two classes. `penalty` is "mml", "loo" or 1/C; the rest as for `Ridge`."""

    def fit(self, X: Data, y: DataOrColumns, sample_weight: DataOrColumns = None) -> Self:
        x, y = self._labels(X, y)
        if not _is_lazy(X) and type_of_target(y) != "binary":
            raise BigridgeError(
                "Only binary classification is supported. Use OneVsRestClassifier, or "
                "RidgeClassifier."
            )
        model = models.logistic(x, y, self.penalty, **self._options(sample_weight))
        return self._keep(model, X, y)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _is_lazy(data: object) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str) or bool(packages_of(first) & _LAZY_PACKAGES) or _has_text(data)


def _has_text(data: Any) -> bool:
    """Whether it is a DataFrame with columns to code, which scikit-learn would make numbers of."""
    if "pandas" in packages_of(data):
        return data.ndim == 2 and any(dtype.kind not in "biuf" for dtype in data.dtypes)
    if not (ArrowObjects().holds(data) and hasattr(data, "schema")):
        return False
    table = Opener(Runtime(), "X").open(data).table
    return any(map(table.is_text, table.columns))


def _as_weights(weights: DataOrColumns) -> DataOrColumns:
    return weights if weights is None or _is_lazy(weights) else np.asarray(weights)
