"""AnnData: a matrix whose rows are described by `obs`, and whose columns are named by `var`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Block
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, Format, packages_of
from bigridge.formats.hdf5 import Hdf5Tree
from bigridge.formats.table import MatrixTable, as_strings
from bigridge.formats.tree import Lookup, Node, Tree, as_text, is_array, read_text

if TYPE_CHECKING:
    import anndata
    import pandas as pd


class AnnData(Format):
    """An object in memory, or backed by its file. Stored ones are a convention of trees."""

    def holds(self, data: object) -> bool:
        return "anndata" in packages_of(data)

    def wrap(self, data: anndata.AnnData, context: Context) -> AnnotatedTable:
        if data.isbacked and not data.is_view:
            source = Hdf5Tree(str(data.filename.resolve())).open("X")
        else:
            source = context.open(data.X).matrix()
        source.column_names = tuple(map(str, data.var_names))
        ids = Ids(as_strings(data.obs_names))
        return AnnotatedTable(MatrixTable(source), ids=ids, annotations=lambda: data.obs)


def open_anndata(tree: Tree, get: Lookup, name: str) -> AnnotatedTable | None:
    """`name` is X (the default), a layer, an entry of `obsm`, `raw/X`, or any other array."""
    if get("obs") is None or get("var") is None:
        return None
    name = name or "X"
    source, group = tree.open(name), name.partition("/")[0]
    if group not in ("X", "layers", "obsm", "raw"):
        return AnnotatedTable.of(source)
    if group != "obsm":
        source.column_names = tuple(_index(get("raw/var" if group == "raw" else "var")))
    ids = Ids(as_strings(_index(get("obs"))))
    return AnnotatedTable(MatrixTable(source), ids=ids, annotations=partial(_read_obs, tree))


def _index(frame: Node) -> Block:
    if is_array(frame):  # before version 0.7, one array of records
        return read_text(frame[...][frame.dtype.names[0]])
    return _column(frame, as_text(frame.attrs["_index"]))


def _read_obs(tree: Tree) -> pd.DataFrame:
    import pandas as pd

    with tree.nodes() as get:
        obs: Node = get("obs")
        if is_array(obs):
            return pd.DataFrame(obs[...])
        names = map(as_text, obs.attrs["column-order"])
        return pd.DataFrame({name: _column(obs, name) for name in names})


def _column(frame: Node, name: str) -> Block | pd.Categorical:
    import pandas as pd

    node = frame[name]
    if is_array(node):
        if "categories" in node.attrs:  # version 0.7 kept them in a group of their own
            return pd.Categorical.from_codes(node[...], _values(frame["__categories"][name]))
        return _values(node)
    if "codes" in node:
        return pd.Categorical.from_codes(node["codes"][...], _column(node, "categories"))
    values = _values(node["values"])
    missing = np.array(None) if values.dtype == object else np.nan
    return np.where(node["mask"][...], missing, values)


def _values(node: Node) -> Block:
    return np.asarray(node[...]) if node.dtype.kind in "biuf" else read_text(node)
