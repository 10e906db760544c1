"""The functions that users call."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bigridge.files import PathLike, check_target
from bigridge.inputs.assembly import Assembled, assemble
from bigridge.inputs.specs import Genotypes, Table
from bigridge.output import require_suffix
from bigridge.posterior.fit import Fit
from bigridge.posterior.summary import Summary
from bigridge.reduce.options import Options
from bigridge.reduce.plan import Plan, make_strategy
from bigridge.reduce.resources import Runtime
from bigridge.summary.build import build_contents
from bigridge.tuning import check_request

__all__ = [
    "Fit",
    "Genotypes",
    "Plan",
    "Summary",
    "Table",
    "convert",
    "fit",
    "load",
    "plan",
    "summarize",
]


def summarize(
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "error",
    method: str = "auto",
    precision: str = "double",
    memory: int | str | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Summary:
    """Reduce the data, in one pass, to what every ridge fit of it needs.

    The model is y = Fγ + Xβ + ε, with ε ~ N(0, σ²/w) and β ~ N(0, σ²/λ); F holds the intercept
    and the covariates.

    Args:
        X: (n, p). A path such as "data.zarr/X", "data.h5/group/X", "table.csv" or "panel.bed"; a
            glob or a URL; a NumPy, SciPy, pandas, h5py, Zarr or Dask array; a list of them, stacked
            along the long axis; or a `Table` or `Genotypes` around any of these.
        y: (n,) or (n, q), in any of those forms, or the name or position of a column of X's table.
            None is a .fam's phenotype. A NaN leaves its row out for that response.
        covariates: (n, c), columns that are not penalised, given like y. Text is coded.
        weights: (n,), precisions. Weight 0 leaves a row out.
        intercept: Whether to fit one, unpenalised.
        standardize: Whether the penalty applies to columns scaled to unit variance.
        missing: "error" refuses NaN in X; "mean" imputes weighted column means, as genotypes
            always are.
        method: "auto" or "gram".
        precision: "double".
        memory: Working memory for each process, like "2GB". Half the job's allowance by default.
        client: A `distributed.Client`. By default the active one, or else threads.
        progress: Whether to draw progress bars. By default only in a terminal or a notebook.
    """
    options = Options(intercept, standardize, missing, method, precision)
    runtime = Runtime(memory, client, progress)
    data, options = _open(X, y, covariates, weights, options, runtime)
    return Summary(build_contents(data, options, runtime))


def fit(
    X: Any,
    y: Any = None,
    penalty: str | float | Sequence[float] = "mml",
    *,
    restricted: bool = True,
    **options: Any,
) -> Fit:
    """`summarize`, then `Summary.fit`; each takes its own of the `options`."""
    reading = {
        name: options.pop(name)
        for name in inspect.signature(summarize).parameters
        if name in options
    }
    check_request(penalty, options)  # before the pass, which may take hours
    return summarize(X, y, **reading).fit(penalty, restricted=restricted, **options)


def plan(
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    weights: Any = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """What `summarize` would do with these arguments, from metadata alone; or why it cannot."""
    runtime = Runtime(memory, client, progress)
    data, settled = _open(X, y, covariates, weights, Options(**options), runtime)
    return make_strategy(data.dataset(), settled, runtime).plan


def convert(
    X: Any,
    path: PathLike,
    *,
    y: Any = None,
    covariates: Any = None,
    weights: Any = None,
    memory: int | str | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Copy the data, with its names, to a .zarr or .h5 store that `summarize(path)` reads fast."""
    from bigridge.conversion import STORE_SUFFIXES, write_store

    require_suffix(path, STORE_SUFFIXES)
    check_target(path, overwrite=overwrite)
    runtime = Runtime(memory, progress=progress)
    data = assemble(X, {"y": y, "covariates": covariates, "weights": weights}, runtime)
    write_store(data, path, runtime.local(), overwrite)


def load(
    path: PathLike,
    *,
    X: Any = None,
    y: Any = None,
    covariates: Any = None,
    weights: Any = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Any:
    """Open a saved `Summary` or `Fit`.

    Args:
        X, y, covariates, weights: The training data, if a later pass needs it and it has moved,
            or was in memory. Its values are checked when read.
        memory, client, progress: For later passes, as in `summarize`.
    """
    from bigridge.posterior.saved import load_saved

    given = {"x": X, "y": y, "covariates": covariates, "weights": weights}
    moved = {role: data for role, data in given.items() if data is not None}
    return load_saved(path, moved, Runtime(memory, client, progress))


def _open(
    X: Any, y: Any, covariates: Any, weights: Any, options: Options, runtime: Runtime
) -> tuple[Assembled, Options]:
    data = assemble(
        X, {"y": y, "covariates": covariates, "weights": weights}, runtime, options.intercept
    )
    return data, replace(options, missing="mean") if data.is_panel else options
