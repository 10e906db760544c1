"""Ridge classification: each class against the rest, coded ±1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from bigridge.arrays import DataFrame, Floats, Indices, Record, reciprocal
from bigridge.errors import BigridgeError, require_choice
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.inputs.new_rows import NewRows
from bigridge.models.calibration import Calibration, code_of_each_class
from bigridge.models.left_out_codes import left_out_codes
from bigridge.models.model import OtherModel
from bigridge.reducing.arguments import prepare
from bigridge.results.cautions import warn_of_predictions
from bigridge.results.fitting import Request
from bigridge.results.intervals import ESTIMATED, stream_student
from bigridge.results.prediction import Prediction
from bigridge.results.residuals import N_SUMS
from bigridge.results.summary import Fit, Summary
from bigridge.saving import output
from bigridge.saving.folder import check_saveable
from bigridge.solvers.reduction import Reduction

Labels: TypeAlias = NDArray[np.generic]
"""Numbers or strings, as y spells its classes."""

Probabilities: TypeAlias = Literal["calibrated", "student"]


def classifier(
    X: Data,
    y: DataOrColumns = None,
    penalty: str | float = "mml",
    *,
    probabilities: Probabilities = "calibrated",
    **options: Any,
) -> Classifier:
    """Ridge on the classes' codes, with one penalty. One pass, and one more to calibrate if tall.

    Args:
        y: Labels, as numbers or strings, or the column of X's table that holds them.
        probabilities: "calibrated" for a softmax of the predicted codes, with a scale and class
            offsets that are fitted to the leave-one-out ones. "student" for each predictive
            Student's mass above 0, normalised over the classes, as in Karabatsos (2015).
        options: Those of `bigridge.fit`.
    """
    require_choice("probabilities", probabilities, get_args(Probabilities))
    request, keywords = Request.split_from(penalty, options)
    inputs, settings, runtime = prepare(X, y, keywords, labels=True)
    reduction = request.summary(inputs, settings, runtime)._reduction
    # Codes are never normal, and nobody wants intervals for them, so no pass is spent on those.
    unchecked = {"residual_sums": np.zeros((reduction.layout.n_responses, N_SUMS))}
    summary = Summary(reduction, unchecked, is_pooled=True)
    if probabilities == "calibrated":  # leaving rows out needs the eigenvectors
        reduction.solvers()
    fit = request.fit_of(summary)
    calibration = (
        Calibration.of(*left_out_codes(fit._posterior)) if probabilities == "calibrated" else None
    )
    return Classifier(fit, np.array(inputs.classes), calibration)


@dataclass(eq=False, repr=False)
class Classifier(OtherModel):
    """Predicts labels, and their probabilities.

    Attributes:
        fit: The regression of the codes: one response for two classes, else one for each.
        classes: The labels, sorted. With two, the second is coded +1.
    """

    fit: Fit
    classes: Labels
    _calibration: Calibration | None = None
    _pools_noise: bool = True

    @property
    def probabilities(self) -> Probabilities:
        """Which kind `predict_proba` gives."""
        return "calibrated" if self._calibration else "student"

    @property
    def offsets(self) -> Floats | float:
        """What is added to the predicted codes, to make the most probable class's the largest."""
        return self._calibration.offsets if self._calibration else 0.0

    def decision_function(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The predicted codes, before any calibration."""
        return self.fit.predict(X, covariates)

    def predict(self, X: Data, covariates: DataOrColumns = None) -> Labels:
        """The most probable class."""
        return best_class(self.classes, self.decision_function(X, covariates) + self.offsets)

    def predict_proba(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The probabilities (n, classes). For "student", a wide fit rereads its training data."""
        return self._scores(self._reduction.new_rows(X, covariates))[1]

    def table(self) -> DataFrame:
        return self.fit.table()

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the variants' scores as `Fit.save_scores` does, on the scale of the ±1 codes."""
        self.fit.save_scores(path, overwrite=overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> None:
        """Write a Zarr folder that predicts classes on its own. It is as for `Fit.save`."""
        check_saveable(path, overwrite=overwrite, inputs=self._reduction.training.paths())
        self.fit._posterior.solved_coef()
        model: Record = {"classes": self.classes.tolist(), "calibration": self._calibration}
        model["pools_noise"] = self._pools_noise
        self.fit._save_as("classifier", path, overwrite, keep_rows, model=model)

    def __repr__(self) -> str:
        classes = ", ".join(map(str, self.classes))
        return f"Classifier of {classes}, with {self.probabilities} probabilities\n{self.fit!r}"

    @property
    def _reduction(self) -> Reduction:  # type: ignore[override]
        return self.fit._reduction

    def _ranks(self) -> Indices:
        return self.fit._ranks()

    def _lacks(self, name: str) -> str:
        return f"A classifier has no {name}. The regression of its codes has: use its fit.{name}."

    def _labelled(self, x: object, covariates: object) -> DataFrame:
        new = self._reduction.new_rows(x, covariates)
        return labelled_table(self.classes, *self._scores(new), new)

    def _scores(self, new: NewRows) -> tuple[Floats, Floats]:
        """What `predict` compares, and the probabilities."""
        if self._calibration:
            codes = Prediction.of(self.fit._posterior, new).to_array()
            return codes + self.offsets, self._calibration.probabilities(codes)
        posterior, bare = self.fit._posterior, Prediction.of(self.fit._posterior, new)
        if bare.calls:  # they are counted, and judged, in the pass for bare predictions
            bare.to_array()
        warn_of_predictions(posterior, noise=True)
        compute = partial(stream_student, posterior, new, None)
        values = Prediction(self._reduction, new, compute, ESTIMATED).to_array()
        means, errors = values[..., 0], values[..., 1]
        if self._pools_noise and errors.ndim > 1:  # or a rare class's small noise would rule it out
            errors = np.sqrt((errors**2).mean(axis=1, keepdims=True))
        dof = self.fit._scalar("dof")
        t = np.where(errors == 0, np.copysign(np.inf, means), means * reciprocal(errors))
        masses = np.maximum(stdtr(dof, code_of_each_class(t)), np.finfo(float).tiny)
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
