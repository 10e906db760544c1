"""AnnData: a matrix whose rows are described by `obs`, and whose columns are named by `var`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.registry import open_object
from bigridge.formats.table import as_strings
from bigridge.formats.tree import Tree, as_text, read_text


def from_object(data: Any, label: str) -> AnnotatedTable:
    if data.isbacked and not data.is_view:
        from bigridge.formats.hdf5 import Hdf5Tree

        source = Hdf5Tree(str(data.filename.resolve())).open("X")
    else:
        source = open_object(data.X, label)
    source.column_names = tuple(map(str, data.var_names))
    return AnnotatedTable.of(
        source, ids=Ids(as_strings(data.obs_names)), annotations=lambda: data.obs
    )


def from_tree(tree: Tree, name: str) -> AnnotatedTable:
    """`name` is X, a layer, an entry of `obsm`, `raw/X`, or any other array."""
    source = tree.open(name)
    if name.partition("/")[0] not in ("X", "layers", "obsm", "raw"):
        return AnnotatedTable.of(source)
    with tree.nodes() as get:
        if not name.startswith("obsm"):
            source.column_names = tuple(_index(get("raw/var" if name.startswith("raw") else "var")))
        ids = Ids(as_strings(_index(get("obs"))))
    return AnnotatedTable.of(source, ids=ids, annotations=partial(_read_obs, tree))


def _index(frame: Any) -> Any:
    if hasattr(frame, "dtype"):  # before version 0.7, one array of records
        return read_text(frame[...][frame.dtype.names[0]])
    return _column(frame, as_text(frame.attrs["_index"]))


def _read_obs(tree: Tree) -> pd.DataFrame:
    with tree.nodes() as get:
        obs = get("obs")
        if hasattr(obs, "dtype"):
            return pd.DataFrame(obs[...])
        return pd.DataFrame(
            {name: _column(obs, name) for name in map(as_text, obs.attrs["column-order"])}
        )


def _column(frame: Any, name: str) -> Any:
    node = frame[name]
    if hasattr(node, "dtype"):
        if "categories" in node.attrs:  # version 0.7 kept them in a group of their own
            return pd.Categorical.from_codes(node[...], _values(frame["__categories"][name]))
        return _values(node)
    if "codes" in node:
        return pd.Categorical.from_codes(node["codes"][...], _column(node, "categories"))
    values = _values(node["values"])
    return np.where(node["mask"][...], None if values.dtype == object else np.nan, values)


def _values(node: Any) -> Any:
    return np.asarray(node[...]) if node.dtype.kind in "biuf" else read_text(node)
