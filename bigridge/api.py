"""The functions that users call."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from bigridge.files import PathLike
from bigridge.posterior.fit import Fit
from bigridge.posterior.summary import Summary
from bigridge.reduce.options import Options
from bigridge.reduce.plan import Plan, make_strategy
from bigridge.reduce.resources import Runtime
from bigridge.sources.dataset import Dataset
from bigridge.summary.build import build_contents
from bigridge.tuning import check_request


def summarize(
    X: Any,
    y: Any,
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
        X: (n, p). A path such as "data.zarr/X", "data.h5/group/X" or "X.npy"; a URL; a NumPy,
            pandas, h5py, Zarr or Dask array; or a list of them, stacked along the long axis.
        y: (n,) or (n, q), in any of those forms. A NaN leaves its row out for that response.
        covariates: (n, c), columns that are not penalised.
        weights: (n,), precisions. Weight 0 leaves a row out.
        intercept: Whether to fit one, unpenalised.
        standardize: Whether the penalty applies to columns scaled to unit variance.
        missing: "error" refuses NaN in X; "mean" imputes weighted column means.
        method: "auto" or "gram".
        precision: "double".
        memory: Working memory for each process, like "2GB". Half the job's allowance by default.
        client: A `distributed.Client`. By default the active one, or else threads.
        progress: Whether to draw progress bars. By default only in a terminal or a notebook.
    """
    options = Options(intercept, standardize, missing, method, precision)
    runtime = Runtime(memory, client, progress)
    return Summary(build_contents(Dataset.open(X, y, covariates, weights), options, runtime))


def fit(
    X: Any,
    y: Any,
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
    y: Any,
    *,
    covariates: Any = None,
    weights: Any = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """What `summarize` would do with these arguments, from metadata alone; or why it cannot."""
    dataset = Dataset.open(X, y, covariates, weights)
    return make_strategy(dataset, Options(**options), Runtime(memory, client, progress)).plan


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
