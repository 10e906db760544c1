"""What Zarr, HDF5 and NetCDF have in common: a tree of groups, arrays and attributes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Record, Shape
from bigridge.blocks.calls import Calls
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.blocks.views import Transposed, Vector
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.coding import Coding
from bigridge.formats.format import Context, Format
from bigridge.formats.sparse import ARRAYS, StoredSparse
from bigridge.formats.table import MatrixTable, as_strings
from bigridge.storage.locations import Location, joined, shown

NAMES = "names"
"""Attribute of a matrix that we convert: the sibling array that holds its columns' names."""

GENOTYPES = "bigridge_genotypes"
"""Attribute that marks an int8 array as genotype calls."""

COMPLETE = "bigridge_complete"
"""Attribute of the arrays that we write: False from creation, True once every chunk is stored."""


Node: TypeAlias = Any
"""An array or a group, of Zarr, h5py or classic NetCDF."""

Lookup: TypeAlias = Callable[[str], Node | None]
"""From a path in a tree to what is there."""

Convention: TypeAlias = Callable[["Tree", Lookup, str, Context], AnnotatedTable | None]
"""Opens what a name stands for in a tree whose layout it recognises."""


class Tree(ABC):
    """A store or a file. A node of it is named by its path from the root."""

    def __init__(self, container: str) -> None:
        self.container, self.label = container, shown(container)

    @abstractmethod
    def nodes(self) -> AbstractContextManager[Lookup]: ...

    @abstractmethod
    def matrix(self, name: str) -> Source:
        """What the array at `name` stands for."""

    @abstractmethod
    def array_names(self) -> list[str]: ...

    @abstractmethod
    def coordinates(self, get: Lookup, name: str) -> list[Node | None]:
        """The arrays that label each dimension of the one at `name`, if it has named dimensions."""

    def open(self, name: str) -> Source:
        """The matrix at `name`: an array, or a group that holds a sparse one."""
        with self.nodes() as get:
            node: Node = get(name)
            source: Source | None = None
            if is_array(node):
                source = self.matrix(name)
            elif node is not None:
                address = joined(self.container, name)
                source = sparse_matrix(node, address, lambda part: self.open(f"{name}/{part}"))
            if source:
                names = get(sibling(name, str(node.attrs[NAMES]))) if NAMES in node.attrs else None
                if is_array(names):
                    source.column_names = tuple(read_text(names))
                return source
        raise no_such_array(self.label, name, self.array_names())


class TreeFormat(Format, ABC):
    def __init__(self, conventions: Sequence[Convention]) -> None:
        self._conventions = conventions

    @abstractmethod
    def tree(self, container: str) -> Tree: ...

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        tree, name = self.tree(location.container), location.inner
        with tree.nodes() as get:
            root = get("")
            if root is not None and not is_array(root):
                for convention in self._conventions:
                    if opened := convention(tree, get, name, context):
                        return opened
            source = tree.open(name)
            return labelled(source, tree.coordinates(get, name) if is_array(get(name)) else [])


def is_array(node: Node) -> bool:
    return hasattr(node, "dtype")


def interpreted(source: Source, coding: Coding, attributes: Record) -> Source:
    """The matrix that an array stands for, going by the marks that its writer left."""
    if attributes.get(GENOTYPES):
        return Calls(source)
    source = coding.applied_to(source)
    if "MATLAB_class" in attributes:
        is_empty = bool(attributes.get("MATLAB_empty"))
        return as_in_matlab(source, as_text(attributes["MATLAB_class"]), is_empty)
    return source


def sibling(name: str, other: str) -> str:
    parent = name.rpartition("/")[0]
    return f"{parent}/{other}" if parent else other


def read_text(node: Node) -> NDArray[np.object_]:
    """An array of strings, as an array of Python objects."""
    values = np.asarray(node[...])
    return np.array([as_text(value) for value in values.ravel()], object).reshape(values.shape)


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sparse_matrix(group: Node, address: str, member: Callable[[str], Source]) -> Source | None:
    """The sparse matrix that a group holds, if it does. `member` opens one of its arrays."""
    try:
        layout = _sparse_layout(group, group.attrs)
        if layout is None:
            return None
        shape, axis, names = layout
        arrays = list(map(member, names))
    except KeyError as error:
        raise BigridgeError(
            f"The sparse matrix {shown(address)} is incomplete ({error}). Write it again."
        ) from error
    source = StoredSparse(address, shape, axis, arrays)
    source.label = shown(address)
    return source


def sparse_attributes(shape: Shape, axis: int) -> Record:
    """The attributes by which AnnData marks a group as a matrix compressed along `axis`."""
    kind = "csr_matrix" if axis == ROWS else "csc_matrix"
    return {"encoding-type": kind, "encoding-version": "0.1.0", "shape": list(shape)}


def _sparse_layout(group: Node, attributes: Record) -> tuple[Shape, int, Sequence[str]] | None:
    """The shape, the compressed axis, and the names of the values, indices and pointers."""
    if "MATLAB_sparse" in attributes and "data" in group:
        shape = int(attributes["MATLAB_sparse"]), len(group["jc"]) - 1
        return shape, COLUMNS, ("data", "ir", "jc")
    kind = as_text(attributes.get("encoding-type", attributes.get("h5sparse_format")))[:3]
    if kind not in ("csr", "csc"):
        return None
    n_rows, n_columns = attributes["shape" if "shape" in attributes else "h5sparse_shape"]
    axis = ROWS if kind == "csr" else COLUMNS
    return (int(n_rows), int(n_columns)), axis, ARRAYS


def no_such_array(container: object, name: str, present: Sequence[str]) -> BigridgeError:
    problem = f"has no array {name!r}" if name else "is a collection of arrays, not an array"
    if not present:
        return BigridgeError(f"{container} {problem}, and lists none. Check the path.")
    example = f"Name one, as in {container}/{present[0]}."
    return BigridgeError(f"{container} {problem}. It holds {listing(present)}. {example}")


def as_in_matlab(source: Source, matlab_class: str, is_empty: bool) -> Source:
    """The transpose. A single row or column becomes a vector."""
    if matlab_class == "char" or is_empty:
        raise BigridgeError(f"{source.label} is text or empty in MATLAB. Name a numeric matrix.")
    if source.shape[COLUMNS] == 1:
        return Vector(source)
    turned = _Turned(source)
    return Vector(turned) if turned.shape[COLUMNS] == 1 else turned


class _Turned(Transposed):
    def address(self) -> Address | None:
        return self.parts[0].address()  # the file says so itself


def labelled(source: Source, coordinates: Sequence[Any]) -> AnnotatedTable:
    """`coordinates` has an array, or None, for each of the leading dimensions."""
    pairs = zip(coordinates, source.stored_shape, strict=False)
    labels = dict(enumerate(_labels(coordinate, length) for coordinate, length in pairs))
    source.column_names = source.column_names or labels.get(COLUMNS)
    rows = labels.get(ROWS)
    # Labels that repeat are groups, and identify nothing.
    ids = Ids(as_strings(rows)) if rows and len(set(rows)) == len(rows) else None
    return AnnotatedTable(MatrixTable(source), ids=ids)


def _labels(coordinate: Any, length: int) -> tuple[str, ...] | None:
    if coordinate is None or coordinate.dtype.kind not in "OSUT":
        return None
    values = np.asarray(coordinate[...])
    if values.ndim == 2 and values.dtype == "S1":  # classic NetCDF has only letters
        values = np.array([row.tobytes().rstrip(b"\0 ") for row in values], object)
    if values.shape != (length,) or not all(isinstance(each, str | bytes) for each in values):
        return None
    return tuple(
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values
    )
