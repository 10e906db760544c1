"""Ridge regression for data too big for memory, in rows or in columns."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from bigridge.errors import AccuracyWarning, BigridgeError, DataWarning, StatisticalWarning

if TYPE_CHECKING:
    from bigridge import estimators, models, plot  # noqa: F401
    from bigridge.api import (
        convert,
        fit,
        load,
        merge,
        plan,
        summarize,
        summarize_shard,
        write_kinship,
    )
    from bigridge.engine.clusters import start_cluster
    from bigridge.formats.specs import Expanded, Genotypes, Kinship, Table
    from bigridge.planning.plan import Plan
    from bigridge.results.summary import Fit, Shard, Summary

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BigridgeError",
    "DataWarning",
    "Expanded",
    "Fit",
    "Genotypes",
    "Kinship",
    "Plan",
    "Shard",
    "StatisticalWarning",
    "Summary",
    "Table",
    "convert",
    "fit",
    "load",
    "merge",
    "plan",
    "start_cluster",
    "summarize",
    "summarize_shard",
    "write_kinship",
]


_HOMES = {
    "Expanded": "formats.specs",
    "Genotypes": "formats.specs",
    "Kinship": "formats.specs",
    "Table": "formats.specs",
    "Plan": "planning.plan",
    "start_cluster": "engine.clusters",
}


def __getattr__(name: str) -> object:
    # NumPy, SciPy and Dask load on first use, so that `bigridge --help` need not wait for them.
    if name in ("estimators", "models", "plot"):
        return importlib.import_module(f"bigridge.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'bigridge' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bigridge.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
