"""Open anything that was saved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Record
from bigridge.engine.resources import Runtime
from bigridge.files import PathLike
from bigridge.mixed.fitting import Estimated
from bigridge.models.change_of_variables import Given
from bigridge.models.classification import Classifier
from bigridge.models.generalized import GeneralizedFit
from bigridge.models.grouped.ridge import GroupedFit
from bigridge.models.linear import LinearFit
from bigridge.models.logistic import LogisticFit
from bigridge.results.mixed import MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.results.summary import Fit, Shard, Summary
from bigridge.saving.folder import loading
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.decomposing import decomposed, sides_of
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.shards import GatheredShard
from bigridge.solvers.solver import Solver

AnyFit: TypeAlias = Fit | LinearFit | Classifier
Saved: TypeAlias = Summary | Shard | AnyFit


def load_saved(path: PathLike, moved: Mapping[str, object], runtime: Runtime) -> Saved:
    """`moved` has, by role, training data that is no longer where it was."""
    with loading(path, runtime) as (kind, state, records):
        if kind == "generalized" and (model := records["model"])["has_given_data"]:
            given = {"schema": model["schema"], "transform": model["change"].dataset}
            state.training = replace(state.training, **given)
        state.training.point_to(moved)
        if isinstance(state, GatheredShard):
            return Shard(state)
        if kind in ("fit", "grouped") and "model" in records:
            return (GroupedFit if kind == "grouped" else Fit)(_mixed(state, records["model"]))
        reduction = decomposed(state) if isinstance(state, Gathered) else state
        return _LOADERS[kind](reduction, records)


def _summary(reduction: Reduction, records: Record) -> Summary:
    return Summary(reduction, records.get("summary"))


def _fit(reduction: Reduction, records: Record) -> Fit:
    saved = records["fit"]
    if reduction.pending and saved["estimates"]:
        solvers: Sequence[Solver] = list(
            map(CholeskySolver.of, reduction.pending, saved["estimates"])
        )
    else:
        solvers = reduction.solvers()
    how, known = (saved["rule"], saved["restricted"], saved["choice"]), saved["known"]
    return Fit(Posterior(reduction, *how, solvers, known, saved["spectra"]))


def _classifier(reduction: Reduction, records: Record) -> Classifier:
    saved = records["model"]
    own = np.array(saved["classes"]), saved["calibration"], saved["pools_noise"]
    return Classifier(_fit(reduction, records), *own)


def _generalized(reduction: Reduction, records: Record) -> GeneralizedFit:
    saved, solved = records["model"], _fit(reduction, records)
    names = saved["names"], saved["covariate_names"]
    given = Given(saved["schema"], *names, saved["change"], saved["facts"])
    return GeneralizedFit._of(solved, given, saved["known"])


def _mixed(state: Gathered | Reduction, saved: Record) -> MixedPosterior:
    reduction = state.reduction(sides=sides_of(state)) if isinstance(state, Gathered) else state
    found = Estimated(reduction, saved["grouping"], saved["estimates"])
    return MixedPosterior(found, saved["known"], **saved["how"])


def _linear(reduction: Reduction, records: Record) -> LinearFit:
    saved = records["model"]
    shared = [saved[name] for name in ("model", "coef", "details", "columns", "path")]
    if "classes" not in saved:
        return LinearFit(reduction, *shared)
    own = {"classes": np.array(saved["classes"]), "_unpenalised_se": saved["unpenalised_se"]}
    return LogisticFit(reduction, *shared, **own)


_LOADERS: dict[str, Callable[[Reduction, Record], Saved]] = {
    "summary": _summary,
    "fit": _fit,
    "classifier": _classifier,
    "generalized": _generalized,
    "linear": _linear,
}
