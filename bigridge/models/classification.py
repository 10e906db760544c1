"""Ridge classification: each class against the rest, coded ±1."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from bigridge.arrays import DataFrame, Floats, reciprocal
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.inputs.new_rows import NewRows
from bigridge.results.prediction import Prediction
from bigridge.results.summary import Fit, Summary
from bigridge.routes.arguments import prepare, take_keywords
from bigridge.routes.reducing import reduce_inputs
from bigridge.routes.reduction import Reduction
from bigridge.saving import output
from bigridge.saving.records import read_record, write_record
from bigridge.tuning import check_request

Labels: TypeAlias = NDArray[np.generic]
"""Numbers or strings, as y spells its classes."""


def classifier(
    X: Data, y: DataOrColumns = None, penalty: str | float = "mml", **options: Any
) -> Classifier:
    """One pass, whatever the number of classes. Each class has its own penalty.

    Args:
        y: Labels, as numbers or strings, or the column of X's table that holds them.
        options: Those of `bigridge.fit`.
    """
    keywords, restricted = take_keywords(options), options.pop("restricted", True)
    check_request(penalty, options)
    inputs, settings, runtime = prepare(X, y, keywords, labels=True)
    summary = Summary(reduce_inputs(inputs, settings, runtime))
    fit = summary.fit(penalty, restricted=restricted, **options)
    return Classifier(fit, np.array(inputs.classes))


@dataclass(eq=False, repr=False)
class Classifier:
    """Predicts labels, and their probabilities.

    Attributes:
        fit: The regression of the codes: one response for two classes, else one for each.
        classes: The labels, sorted. With two, the second is coded +1.
    """

    fit: Fit
    classes: Labels

    def decision_function(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The predicted codes."""
        return self.fit.predict(X, covariates)

    def predict(self, X: Data, covariates: DataOrColumns = None) -> Labels:
        """The class with the largest predicted code."""
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """(n, classes): each predictive Student's mass above 0, normalised over the classes."""
        return self._scores(self._reduction.new_rows(X, covariates))[1]

    def table(self) -> DataFrame:
        return self.fit.table()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        with self.fit._saving(path, "classifier", overwrite) as folder:
            write_record(folder / "model", {"classes": self.classes.tolist()})

    @classmethod
    def _load(cls, reduction: Reduction, folder: Path) -> Classifier:
        return cls(Fit._load(reduction, folder), np.array(read_record(folder / "model")["classes"]))

    def __repr__(self) -> str:
        return f"Classifier of {', '.join(map(str, self.classes))}\n{self.fit!r}"

    @property
    def _reduction(self) -> Reduction:
        return self.fit._reduction

    def _labelled(self, x: object, covariates: object) -> DataFrame:
        new = self._reduction.new_rows(x, covariates)
        return labelled_table(self.classes, *self._scores(new), new)

    def _scores(self, new: NewRows) -> tuple[Floats, Floats]:
        values = Prediction.of(self.fit._fits, new, ("prediction", "se")).to_array()
        means, errors = np.moveaxis(values, -1, 0)
        dof = self.fit._each(lambda posterior: posterior.dof)
        t = np.where(errors == 0, np.copysign(np.inf, means), means * reciprocal(errors))
        masses = np.maximum(stdtr(dof, np.c_[-t, t] if t.ndim == 1 else t), np.finfo(float).tiny)
        return means, masses / masses.sum(axis=1, keepdims=True)


def best_class(classes: Labels, scores: Floats) -> Labels:
    if np.isnan(scores).any():
        raise BigridgeError(
            f"Row {np.argwhere(np.isnan(scores))[0, 0]} (counting from 0) has a gap, and so no "
            'class. Leave such rows out, or fit with missing="mean" (--missing mean).'
        )
    return classes[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


def labelled_table(
    classes: Labels, scores: Floats, probabilities: Floats, new: NewRows
) -> DataFrame:
    """Ids, the predicted class, and each class's probability."""
    columns = new.ids.columns() if new.ids else {}
    ids = {heading: values.to_pylist() for heading, values in columns.items()}
    shares = {f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)}
    predicted = best_class(classes, np.nan_to_num(scores))
    if (gaps := np.isnan(probabilities[:, 0])).any():
        predicted = np.where(gaps, np.array(None), predicted)
    return output.data_frame({**ids, "prediction": predicted, **shares})
