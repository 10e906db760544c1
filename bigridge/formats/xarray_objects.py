"""xarray's objects."""

from __future__ import annotations

import os
import pickle
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.coding import coding_of
from bigridge.formats.format import Context, Format, packages_of
from bigridge.formats.tree import labelled

if TYPE_CHECKING:
    import xarray


class Xarray(Format):
    def holds(self, data: object) -> bool:
        return "xarray" in packages_of(data) and hasattr(data, "dims")

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        import xarray

        if hasattr(data, "data_vars"):
            names = list(data.data_vars)
            raise BigridgeError(
                f"{context.label} is an xarray {type(data).__name__}, which holds "
                f"{listing(names)}. Name one variable, as in data[{next(iter(names), 'X')!r}]; or, "
                "if each is a column, pass data.to_dataframe()."
            )
        array = data if isinstance(data, xarray.DataArray) else xarray.DataArray(data)
        if array.ndim == 1 and array.dtype.kind not in "biuf":  # labels or categories
            return context.open(array.to_series())
        if array.ndim > 2:
            raise BigridgeError(
                f"{context.label} has the dimensions {dict(array.sizes)}, but a matrix or a vector "
                f"is needed. Join some, as in .stack(feature={list(array.dims[1:])})."
            )
        coordinates = [array[name] if name in array.coords else None for name in array.dims]
        opened = labelled(_decoded(array, _stored(array, context)), coordinates)
        if opened.ids is None:  # as with pandas, the same labels in another order are a mistake
            opened.table.index = array.indexes.get(array.dims[0])
        return opened


def _stored(array: xarray.DataArray, context: Context) -> Source:
    if array.chunks is None and not array.variable._in_memory:
        source: Source = LazySource(array.variable, context.label)
    else:
        source = context.open(array.data).matrix()
    origin = array.encoding.get("source")
    if isinstance(origin, str) and os.path.exists(origin) and not source.paths:
        source.paths, source.reads_its_paths = [Path(origin).resolve()], False
    return source


def _decoded(array: xarray.DataArray, source: Source) -> Source:
    """xarray moves the attributes that it has applied to `encoding`, so apply those it left."""
    attributes, encoding = array.attrs, array.encoding
    coding = coding_of(attributes, source.dtype, source.label)
    if "scale_factor" in encoding or "add_offset" in encoding:
        coding.valid = None  # it is in the units of the stored values
    elif "source" in encoding and "_FillValue" not in {**attributes, **encoding}:
        coding.add_netcdf_fill(source)
    return coding.applied_to(source)


class LazySource(Source):
    """A variable that xarray reads from its file as it is indexed."""

    read_copies = 4

    def __init__(self, variable: xarray.Variable, label: str) -> None:
        preferred = variable.encoding.get("preferred_chunks", {})
        chunks = [preferred.get(name) for name in variable.dims]
        sizes = [size if isinstance(size, int) else 1 for size in chunks]
        super().__init__(label, variable.shape, variable.dtype, sizes)
        self._variable = variable

    @cached_property
    def portable(self) -> bool:  # type: ignore[override]
        try:
            cloudpickle.dumps(self._variable)
        except (TypeError, NotImplementedError, pickle.PicklingError):  # it wraps an open file
            return False
        return True

    def _read(self, key: Key) -> Block:
        return self._variable[key].to_numpy()
