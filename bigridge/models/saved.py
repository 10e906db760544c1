"""Save any model, and open it again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.files import PathLike, check_apart
from bigridge.inputs.schema import Schema
from bigridge.models.classification import Classifier
from bigridge.models.generalized import Change, GeneralizedFit
from bigridge.models.linear import LinearFit
from bigridge.models.logistic import LogisticFit
from bigridge.models.penalties import Whitening
from bigridge.posterior.saved import read_fit, write_fit
from bigridge.posterior.summary import Shard, Summary
from bigridge.reduce.resources import Runtime
from bigridge.summary.contents import Contents, TallBasis
from bigridge.summary.storage import loading, saving
from bigridge.summary.training import Training
from bigridge.summary.zarr_records import read_record, write_record


def save_model(
    model: LinearFit | Classifier | GeneralizedFit, path: PathLike, overwrite: bool
) -> None:
    record: dict[str, Any]
    if isinstance(model, LinearFit):
        check_apart(path, model._contents.training.paths())
        record = {
            "model": model.model,
            "coef": model.coef,
            "details": model.details,
            "columns": model._columns,
            "path": model._path,
        }
        if isinstance(model, LogisticFit):
            record["classes"] = model.classes.tolist()
        with saving(path, "linear", _frame_only(model._contents), overwrite) as folder:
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
    with saving(path, kind, replace(fit._contents, statistics=None), overwrite) as folder:
        write_fit(folder, fit)
        write_record(folder / "model", record)


def load_saved(path: PathLike, moved: dict[str, Any], runtime: Runtime) -> Any:
    with loading(path, moved, runtime) as (kind, contents, folder):
        if kind in ("summary", "shard"):
            return (Summary if kind == "summary" else Shard)(contents)
        if kind == "fit":
            return read_fit(folder, contents)
        record = read_record(folder / "model")
        if kind == "classifier":
            return Classifier(read_fit(folder, contents), np.array(record["classes"]))
        if kind == "generalized":
            change = Change(
                **record["change"] | {"whitening": Whitening(**record["change"]["whitening"])}
            )
            fit = GeneralizedFit(
                read_fit(folder, contents),
                Schema.from_record(record["schema"]),
                record["names"],
                change,
            )
            vars(fit)["coef_se"] = record["coef_se"]
            return fit
        kind_of_plane = LogisticFit if "classes" in record else LinearFit
        model = kind_of_plane(
            contents, *(record[name] for name in ("model", "coef", "details", "columns", "path"))
        )
        if isinstance(model, LogisticFit):
            model.classes = np.array(record["classes"])
        return model


def _frame_only(contents: Contents) -> Contents:
    """A plane needs neither the decomposition's vectors nor the training data."""
    nothing, layout = np.empty((0, 0)), contents.layout
    cohorts = tuple(
        replace(cohort, basis=TallBasis(nothing, nothing)) for cohort in contents.cohorts
    )
    training = Training({"x": None}, (layout.n_input_rows, layout.n_columns), contents.runtime)
    return replace(contents, cohorts=cohorts, statistics=None, row_values=None, training=training)
