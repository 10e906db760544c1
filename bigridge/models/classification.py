"""Ridge classification: each class against the rest, coded ±1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtr

from bigridge.arrays import Floats, reciprocal
from bigridge.files import PathLike
from bigridge.inputs.new_rows import NewRows
from bigridge.results.fit import Fit
from bigridge.results.prediction import Prediction
from bigridge.results.summary import Summary
from bigridge.routes.arguments import prepare, take_keywords
from bigridge.routes.reducing import build_contents
from bigridge.saving import output
from bigridge.tuning import check_request

if TYPE_CHECKING:
    import pandas as pd


def classifier(X: Any, y: Any = None, penalty: str | float = "mml", **options: Any) -> Classifier:
    """One pass, whatever the number of classes. Each class has its own penalty.

    Args:
        y: Labels, as numbers or strings, or the column of X's table that holds them.
        options: Those of `bigridge.fit`.
    """
    keywords, restricted = take_keywords(options), options.pop("restricted", True)
    check_request(penalty, options)
    data, request = prepare(X, y, keywords, labels=True)
    fit = Summary(build_contents(data, request)).fit(penalty, restricted=restricted, **options)
    return Classifier(fit, np.array(data.classes))


@dataclass(eq=False, repr=False)
class Classifier:
    """Predicts labels, and their probabilities.

    Attributes:
        fit: The regression of the codes: one response for two classes, else one for each.
        classes: The labels, sorted. With two, the second is coded +1.
    """

    fit: Fit
    classes: Any

    def decision_function(self, X: Any, covariates: Any = None) -> Floats:
        """The predicted codes."""
        return self.fit.predict(X, covariates)

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The class with the largest predicted code."""
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> Floats:
        """(n, classes): each predictive Student's mass above 0, normalised over the classes."""
        return self._scores(NewRows.open(self.fit._reduction, X, covariates))[1]

    def table(self) -> pd.DataFrame:
        return self.fit.table()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        from bigridge.models.loading import save_model

        save_model(self, path, overwrite)

    def __repr__(self) -> str:
        return f"Classifier of {', '.join(map(str, self.classes))}\n{self.fit!r}"

    def _labelled(self, x: Any, covariates: Any) -> pd.DataFrame:
        new = NewRows.open(self.fit._reduction, x, covariates)
        return labelled_table(self.classes, *self._scores(new), new)

    def _scores(self, new: NewRows) -> tuple[Floats, Floats]:
        values = Prediction(self.fit._fits, new, ("prediction", "se")).deliver(None, False)
        means, errors = np.moveaxis(values, -1, 0)
        dof = self.fit._each(lambda posterior: posterior.dof)
        t = np.where(errors > 0, means * reciprocal(errors), np.copysign(np.inf, means))
        masses = np.maximum(stdtr(dof, np.c_[-t, t] if t.ndim == 1 else t), np.finfo(float).tiny)
        return means, masses / masses.sum(axis=1, keepdims=True)


def best_class(classes: Any, scores: Floats) -> Any:
    return classes[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


def labelled_table(
    classes: Any, scores: Floats, probabilities: Floats, new: NewRows
) -> pd.DataFrame:
    """Ids, the predicted class, and each class's probability."""
    ids = (
        {heading: values.to_pylist() for heading, values in new.ids.columns().items()}
        if new.ids
        else {}
    )
    shares = {f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)}
    return output.data_frame({**ids, "prediction": best_class(classes, scores), **shares})
