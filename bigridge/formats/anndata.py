"""AnnData: a matrix whose rows are described by `obs`, and whose columns are named by `var`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from bigridge.arrays import Block
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context
from bigridge.formats.table import MatrixTable, as_strings
from bigridge.formats.tree import Lookup, Node, Tree, as_text, is_array, read_text

if TYPE_CHECKING:
    import pandas as pd

_VARIABLES = {"X": "var", "raw/X": "raw/var", "raw.X": "raw.var"}  # the last, before version 0.7


def open_anndata(tree: Tree, get: Lookup, name: str, _: Context) -> AnnotatedTable | None:
    """`name` is X (the default), a layer, an entry of `obsm`, `raw`, or any other array."""
    if not (_is_frame(get("obs")) and _is_frame(get("var"))):
        return None
    if is_array(get("obs")) and not _records_fit_x(get):
        return None
    if name in ("raw", "raw/X"):
        name = "raw/X" if get("raw.X") is None else "raw.X"
    name = name or "X"
    source, group = tree.open(name), name.rpartition("/")[0]
    variables = "var" if group == "layers" else _VARIABLES.get(name)
    if variables is None and group != "obsm":
        return AnnotatedTable.of(source)
    if variables:
        source.column_names = tuple(_index(tree, get, variables, source.shape[1]))
    ids = Ids.of_labels(as_strings(_index(tree, get, "obs", source.shape[0])))
    return AnnotatedTable(MatrixTable(source), ids=ids, annotations=partial(_read_obs, tree))


def _is_frame(node: Node) -> bool:
    """A group that names its index; or, before version 0.7, records that start with theirs."""
    if is_array(node):
        return node.ndim == 1 and bool(node.dtype.names) and node.dtype[0].kind in "OSU"
    return node is not None and "_index" in node.attrs


def _records_fit_x(get: Lookup) -> bool:
    """Records bear no mark of AnnData's, so they must at least describe X."""
    x, obs, var = (cast(Node, get(name)) for name in ("X", "obs", "var"))
    if x is None or not is_array(var):
        return False
    shape = x.shape if is_array(x) else x.attrs.get("h5sparse_shape", x.attrs.get("shape", ()))
    return tuple(shape) == (obs.shape[0], var.shape[0])


def _index(tree: Tree, get: Lookup, name: str, length: int) -> Block:
    frame: Node = get(name)
    if not _is_frame(frame):
        raise _incomplete(tree, name)
    if is_array(frame):
        labels = read_text(frame[...][frame.dtype.names[0]])
    else:
        labels = np.asarray(_column(tree, get, f"{name}/{as_text(frame.attrs['_index'])}"))
    if len(labels) != length:
        raise BigridgeError(
            f"{tree.label}/{name} has {len(labels):,} entries, but its matrix has {length:,}. "
            "Write the file again with anndata."
        )
    return labels


def _read_obs(tree: Tree) -> pd.DataFrame:
    import pandas as pd

    with tree.nodes() as get:
        obs: Node = get("obs")
        if not is_array(obs):
            names = map(as_text, np.ravel(obs.attrs.get("column-order", ())))
            return pd.DataFrame({name: _column(tree, get, f"obs/{name}") for name in names})
        records, columns = obs[...], {}
        for name in records.dtype.names:
            columns[name], categories = _values(records[name]), get(f"uns/{name}_categories")
            if categories is not None and records[name].dtype.kind in "iu":
                levels = np.ravel(_values(categories))
                # Otherwise they are those of a column of `var` that has the same name.
                if records[name].max(initial=0) < len(levels):
                    columns[name] = pd.Categorical.from_codes(records[name], levels)
        return pd.DataFrame(columns)


def _column(tree: Tree, get: Lookup, name: str) -> Block | pd.Categorical:
    import pandas as pd

    def part(inner: str) -> Block | pd.Categorical:
        return _column(tree, get, f"{name}/{inner}")

    node: Node = get(name)
    if node is None:
        raise _incomplete(tree, name)
    if is_array(node):
        if "categories" in node.attrs:  # version 0.7 kept them in a group of their own
            levels = _column(tree, get, name.replace("/", "/__categories/", 1))
            return pd.Categorical.from_codes(node[...], levels)
        return _values(node)
    if get(f"{name}/codes") is not None:
        return pd.Categorical.from_codes(part("codes"), part("categories"))
    values = part("values")
    missing = np.array(None) if values.dtype == object else np.nan
    return np.where(part("mask"), missing, values)


def _incomplete(tree: Tree, name: str) -> BigridgeError:
    return BigridgeError(
        f"{tree.label} is AnnData, but lacks {name}. Restore it or write it again."
    )


def _values(node: Node) -> Block:
    return np.asarray(node[...]) if node.dtype.kind in "biuf" else read_text(node)
