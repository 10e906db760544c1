"""The functions that users call."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bigridge.design.options import Method, Missing, Precision, Standardize
from bigridge.design.patterns import patterns_at_hand
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, require_choice, require_count
from bigridge.files import PathLike, is_path
from bigridge.formats.specs import Data, DataOrColumns, Random
from bigridge.inputs.assembly import assemble
from bigridge.planning.plan import Plan, make_plan
from bigridge.reducing.arguments import KEYWORDS, Keywords, prepare
from bigridge.reducing.direction import AXES, Direction
from bigridge.reducing.first_pass import gather_shard, reduce_inputs
from bigridge.reducing.merging import merge_parts
from bigridge.results import kinship
from bigridge.results.fitting import Request
from bigridge.results.summary import Fit, Shard, Summary
from bigridge.saving.output import require_suffix
from bigridge.saving.targets import check_target
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.shards import GatheredShard
from bigridge.spectrum.choice import Penalty

if TYPE_CHECKING:
    from distributed import Client


def summarize(
    X: Data,
    y: DataOrColumns = None,
    *,
    covariates: DataOrColumns = None,
    weights: DataOrColumns = None,
    intercept: bool = True,
    standardize: Standardize = "auto",
    shared_scaling: bool = False,
    missing: Missing = "error",
    method: Method = "auto",
    precision: Precision = "auto",
    memory: int | str | None = None,
    client: Client | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    seed: int = 0,
    tolerance: float = 1e-3,
    max_passes: int | None = None,
) -> Summary:
    """Reduce the data, in one pass, to what every ridge fit of it needs.

    The model is y = Fγ + Xβ + ε, with ε ~ N(0, σ²/w) and β ~ N(0, σ²/λ); F holds the intercept
    and the covariates.

    Args:
        X: (n, p). A path such as "data.zarr/X", "data.h5/group/X", "table.csv" or "panel.bed"; a
            glob or a URL; a NumPy, SciPy, pandas, h5py, Zarr or Dask array; a list of them, stacked
            along the long axis; a `Table` or `Genotypes` around any of these; or a `Kinship`. A
            column of text becomes an indicator for each of its categories.
        y: (n,) or (n, q), in any of those forms, or the name or position of a column of X's table.
            None is a .fam's phenotype. A NaN leaves its row out for that response. A table with
            ids is joined to X by them.
        covariates: (n, c), columns that are not penalised, given like y, or as a list of tables
            and names. Text is coded.
        weights: (n,), precisions. Weight 0 leaves a row out.
        intercept: Whether to fit one, unpenalised.
        standardize: Whether the penalty applies to columns scaled to unit variance. "auto" scales
            all but what is rare: the indicators of categories, variants of frequency under 1%, and
            the columns of a sparse matrix that has under 5% of its cells stored.
        shared_scaling: For wide data: take each column's scale, and the mean that fills its gaps,
            from all the rows, as GCTA does, and not from those that have the response. Responses
            that miss different rows then share one kernel.
        missing: "error" refuses NaN in X; "mean" imputes weighted column means, as genotypes
            always are; "drop" leaves out the rows that lack any value, which costs a pass if X is
            wide.
        method: "gram"; "tsqr", which keeps twice the digits at three times the cost;
            "randomized", approximate, for when n and p are both huge; or "auto" to choose. That
            is approximate only with a warning, for want of memory or to save a long wait.
        precision: "double"; "single", for 32-bit products with float64 sums; or "auto", which takes
            those on a large job where they are measured to cost less than 1e-6.
        memory: Working memory for each process, like "2GB". Half the job's allowance by default.
        client: A `distributed.Client`. By default the active one, or else threads.
        checkpoint: A folder in which the passes keep their progress, and from which they resume.
        progress: Whether to draw progress bars. By default only in a terminal or a notebook.
        seed, tolerance, max_passes: For "randomized": its random vectors, the relative error of
            its solve at which it stops, and the most passes that it may make. Those are 39 by
            default, or as many as fit, up to 200, on sparse data that is not all scaled.
    """
    arguments = locals()
    return Summary(reduce_inputs(*prepare(X, y, {name: arguments[name] for name in KEYWORDS})))


def summarize_shard(
    X: Data, y: DataOrColumns, index: int, count: int, **options: Unpack[Keywords]
) -> Shard:
    """Read part `index` of `count`, as one task of an array job. Counting starts at 0 or at 1.

    The `options` are those of `summarize`, and must be the same for every part.
    """
    count = require_count("count", count, 1)
    index = require_count("index", index, 0, count)
    return Shard(gather_shard(*prepare(X, y, options), index, count))


def merge(
    parts: Iterable[Summary | Shard | PathLike],
    *,
    by: Direction | None = None,
    memory: int | str | None = None,
) -> Summary:
    """One summary from all the shards of a job, or from summaries of different data.

    A path is loaded. No X is read, unless a part's shape had it summed along the other axis, or the
    whole scales its columns otherwise than it did. Data that is in two of the parts is refused.

    Args:
        by: "rows" for other rows of the same columns, or "columns" for other columns of the same
            rows and responses. By default the parts' shapes, names and ids must show which.
    """
    if by is not None:
        require_choice("by", by, AXES)
    if isinstance(parts, str | os.PathLike):
        raise BigridgeError(f"{parts} is one path. Pass a list of summaries, shards or paths.")

    def named(place: int, part: object) -> tuple[str, Reduction | GatheredShard]:
        opened = load(part, memory=memory) if is_path(part) else part
        if not isinstance(opened, Summary | Shard | Fit):
            raise BigridgeError(
                f"Part {place} is a {type(part).__name__}. Pass summaries, shards or their paths."
            )
        state = opened._gathered if isinstance(opened, Shard) else _summarised(opened)
        if memory is not None:
            runtime = replace(state.runtime, memory=memory)
            state = replace(state, training=replace(state.training, runtime=runtime))
        return str(part) if is_path(part) else f"part {place}", state

    return Summary(merge_parts(itertools.starmap(named, enumerate(parts)), by and AXES[by]))


def _summarised(part: Summary | Fit) -> Reduction:
    if type(part) not in (Summary, Fit):
        raise BigridgeError(f"A {type(part).__name__} cannot be merged. Pass summaries or shards.")
    part._reduction.schema.require_columns("Merging")
    if part._reduction.training.terms:
        raise BigridgeError("A fit with random terms cannot be merged. Pass summaries or shards.")
    return part._reduction


def fit(
    X: Data,
    y: DataOrColumns = None,
    penalty: Penalty = "mml",
    *,
    random: Random = None,
    restricted: bool = True,
    **options: Any,
) -> Fit:
    """`summarize`, then `Summary.fit`; each takes its own of the `options`.

    What can be checked is checked before the pass. If the fit fails after it, the error has the
    `summary`.

    Args:
        random: Further terms, each with a variance of its own by REML: columns of labels such as
            the cage, given as covariates are; a `Kinship`; or a list of those. Repeated records
            have a term for the individual unasked.
    """
    request, keywords = Request.split_from(penalty, options | {"restricted": restricted})
    return request.fit(*prepare(X, y, keywords, random=random, **request.label_roles))


def plan(X: Data, y: DataOrColumns = None, **options: Unpack[Keywords]) -> Plan:
    """What `summarize` would do with these arguments, or why it cannot.

    Of X it reads only metadata, except that text must be parsed to learn its shape. Responses
    that are in memory or in a plain file are looked at, for their patterns of missing values.
    """
    inputs, chosen, runtime = prepare(X, y, options)
    dataset = inputs.dataset()
    made = make_plan(dataset, chosen, runtime, patterns_at_hand(dataset))
    return replace(made, notes=inputs.notes + made.notes)


def write_kinship(
    X: Data,
    prefix: PathLike,
    *,
    components: int = 10,
    overwrite: bool = False,
    **options: Unpack[Keywords],
) -> list[Path]:
    """Write the kinship of X's rows and its leading principal components. Return the paths.

    The kinship is ZZᵀ for the columns as a fit centres and scales them, with a mean diagonal of 1.
    It goes to GCTA's PREFIX.grm.bin, .grm.N.bin and .grm.id, which `Kinship` reads. The components
    go to PREFIX.eigenvec, which serves as a file of covariates, and PREFIX.eigenval.

    Args:
        options: Those of `summarize` that are about X. With method="randomized" there is no matrix,
            and the components take about ten passes or more.
    """
    if unwanted := [name for name in ("covariates", "weights") if options.get(name) is not None]:
        raise BigridgeError(f"A kinship has no {unwanted[0]}. Leave that argument out.")
    return kinship.write_kinship(*prepare(X, None, options), prefix, components, overwrite)


def convert(
    X: Data,
    path: PathLike,
    *,
    y: DataOrColumns = None,
    covariates: DataOrColumns = None,
    weights: DataOrColumns = None,
    memory: int | str | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Copy the data, with its names, to a .zarr or .h5 store that `summarize(path)` reads fast."""
    _convert(X, path, y, covariates, weights, memory, progress, overwrite)


def _convert(
    X: Data,
    path: PathLike,
    y: DataOrColumns,
    covariates: DataOrColumns,
    weights: DataOrColumns,
    memory: int | str | None,
    progress: bool | None,
    overwrite: bool,
) -> tuple[str, ...]:
    """Returns the notes on how the inputs were read, which no fit of the store can give."""
    from bigridge.saving.conversion import STORE_SUFFIXES, write_store

    require_suffix(path, STORE_SUFFIXES)
    check_target(path, overwrite=overwrite)
    runtime = Runtime(memory, progress=progress)
    data = assemble(X, {"y": y, "covariates": covariates, "weights": weights}, runtime)
    data.schema.require_columns("Converting")
    write_store(data, path, runtime.local(), overwrite)
    return data.notes


def load(
    path: PathLike,
    *,
    X: Data | None = None,
    y: Data | None = None,
    covariates: Data | None = None,
    weights: Data | None = None,
    random: Data | None = None,
    memory: int | str | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Any:
    """Open a saved `Summary`, `Fit`, `Shard` or model. Only the file knows which it is.

    Args:
        X, y, covariates, weights, random: The training data, in the forms that `fit` takes, if a
            later pass needs it and it has moved, was in memory, or is at a URL. Its values are
            checked when read.
        memory, client, progress: For later passes, as in `summarize`.
    """
    from bigridge.models.loading import load_saved

    given = {"x": X, "y": y, "covariates": covariates, "weights": weights, "random": random}
    moved = {role: data for role, data in given.items() if data is not None}
    return load_saved(path, moved, Runtime(memory, client, progress))
