"""What Zarr and HDF5 have in common: a tree of groups, arrays and attributes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from bigridge.blocks.recoded import Calls, Transposed
from bigridge.blocks.source import COLUMNS, ROWS, Source, no_such_array
from bigridge.errors import BigridgeError

NAMES = "names"
"""Attribute of an array that we convert: the sibling array that holds its columns' names."""

GENOTYPES = "bigridge_genotypes"
"""Attribute that marks an int8 array as genotype calls."""

COMPLETE = "bigridge_complete"
"""Attribute of the arrays that we write: False from creation, True once every chunk is stored."""


class Tree(ABC):
    """A store or a file. A node of it is named by its path from the root."""

    label: str

    @abstractmethod
    def nodes(self) -> AbstractContextManager[Callable[[str], Any]]:
        """Yield a function from a name to the library's array or group there, or None."""

    @abstractmethod
    def array_source(self, node: Any) -> Source: ...

    @abstractmethod
    def array_names(self) -> list[str]: ...

    def open(self, name: str) -> Source:
        """The matrix at `name`: an array, or a group that holds a sparse one."""
        with self.nodes() as get:
            node = get(name)
            attributes = {} if node is None else dict(node.attrs)
            if hasattr(node, "dtype"):
                source = self.array_source(node)
                if (
                    NAMES in attributes
                    and (names := get(sibling(name, str(attributes[NAMES])))) is not None
                ):
                    source.column_names = tuple(read_text(names))
                return interpreted(source, attributes)
            if node is not None and (layout := _sparse_layout(node, attributes)):
                from bigridge.formats.sparse import StoredSparse

                shape, axis, members = layout
                arrays = (
                    self.array_source(get(f"{name}/{member}".lstrip("/"))) for member in members
                )
                return StoredSparse(f"{self.label}/{name}", shape, axis, *arrays)
        raise no_such_array(self.label, name, self.array_names())


def interpreted(source: Source, attributes: dict[str, Any]) -> Source:
    """The matrix that an array stands for, going by the marks that its writer left."""
    if attributes.get(GENOTYPES):
        return Calls(source)
    if "MATLAB_class" not in attributes:
        return source
    if as_text(attributes["MATLAB_class"]) == "char" or attributes.get("MATLAB_empty"):
        raise BigridgeError(f"{source.label} is text or empty in MATLAB. Name a numeric matrix.")
    return Transposed(source)


def sibling(name: str, other: str) -> str:
    parent = name.rpartition("/")[0]
    return f"{parent}/{other}" if parent else other


def read_text(node: Any) -> Any:
    """An array of strings, as an array of Python objects."""
    values = np.asarray(node[...])
    return np.array([as_text(value) for value in values.ravel()], object).reshape(values.shape)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _sparse_layout(
    group: Any, attributes: dict[str, Any]
) -> tuple[tuple[int, int], int, tuple[str, ...]] | None:
    if "MATLAB_sparse" in attributes and "data" in group:
        return (
            (int(attributes["MATLAB_sparse"]), len(group["jc"]) - 1),
            COLUMNS,
            ("data", "ir", "jc"),
        )
    kind = as_text(attributes.get("encoding-type", attributes.get("h5sparse_format")))[:3]
    if kind not in ("csr", "csc"):
        return None
    n_rows, n_columns = attributes["shape" if "shape" in attributes else "h5sparse_shape"]
    return (
        (int(n_rows), int(n_columns)),
        ROWS if kind == "csr" else COLUMNS,
        ("data", "indices", "indptr"),
    )
