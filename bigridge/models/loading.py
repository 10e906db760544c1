"""Save any model, and open it again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.engine.resources import Runtime
from bigridge.files import PathLike, check_apart
from bigridge.inputs.schema import Schema
from bigridge.models.classification import Classifier
from bigridge.models.generalized import Change, GeneralizedFit
from bigridge.models.linear import LinearFit
from bigridge.models.logistic import LogisticFit
from bigridge.models.penalties import Whitening
from bigridge.results.summary import Shard, Summary
from bigridge.routes.reduction import Reduction, TallBasis
from bigridge.routes.training import TrainingData
from bigridge.saving.choices import read_fit, write_fit
from bigridge.saving.folder import loading, saving
from bigridge.saving.records import read_record, write_record


def save_model(
    model: LinearFit | Classifier | GeneralizedFit, path: PathLike, overwrite: bool
) -> None:
    record: dict[str, Any]
    if isinstance(model, LinearFit):
        check_apart(path, model._reduction.training.paths())
        record = {
            "model": model.model,
            "coef": model.coef,
            "details": model.details,
            "columns": model._columns,
            "path": model._path,
        }
        if isinstance(model, LogisticFit):
            record["classes"] = model.classes.tolist()
        with saving(path, "linear", _frame_only(model._reduction), overwrite) as folder:
            write_record(folder / "model", record)
        return
    if isinstance(model, Classifier):
        kind, fit, record = "classifier", model.fit, {"classes": model.classes.tolist()}
    else:
        kind, fit = "generalized", model.transformed
        record = {
            "schema": model._schema,
            "names": model._names,
            "change": model._change,
            "coef_se": model.coef_se,
        }
    with saving(path, kind, replace(fit._reduction, statistics=None), overwrite) as folder:
        write_fit(folder, fit)
        write_record(folder / "model", record)


def load_saved(path: PathLike, moved: dict[str, Any], runtime: Runtime) -> Any:
    with loading(path, moved, runtime) as (kind, reduction, folder):
        if kind in ("summary", "shard"):
            return (Summary if kind == "summary" else Shard)(reduction)
        if kind == "fit":
            return read_fit(folder, reduction)
        record = read_record(folder / "model")
        if kind == "classifier":
            return Classifier(read_fit(folder, reduction), np.array(record["classes"]))
        if kind == "generalized":
            change = Change(
                **record["change"] | {"whitening": Whitening(**record["change"]["whitening"])}
            )
            fit = GeneralizedFit(
                read_fit(folder, reduction),
                Schema.from_record(record["schema"]),
                record["names"],
                change,
            )
            vars(fit)["coef_se"] = record["coef_se"]
            return fit
        kind_of_plane = LogisticFit if "classes" in record else LinearFit
        model = kind_of_plane(
            reduction, *(record[name] for name in ("model", "coef", "details", "columns", "path"))
        )
        if isinstance(model, LogisticFit):
            model.classes = np.array(record["classes"])
        return model


def _frame_only(reduction: Reduction) -> Reduction:
    """A plane needs neither the decomposition's vectors nor the training data."""
    nothing, layout = np.empty((0, 0)), reduction.layout
    cohorts = tuple(
        replace(cohort, basis=TallBasis(nothing, nothing)) for cohort in reduction.cohorts
    )
    training = TrainingData({"x": None}, (layout.n_input_rows, layout.n_columns), reduction.runtime)
    return replace(reduction, cohorts=cohorts, statistics=None, row_values=None, training=training)
