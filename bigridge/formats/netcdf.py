"""NetCDF files from before version 4, which are not HDF5."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Block, Record, shifted, span_length, spans
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError
from bigridge.formats.coding import coding_of
from bigridge.formats.format import LocalFile
from bigridge.formats.tree import Lookup, Node, Tree, TreeFormat
from bigridge.storage.locations import Location, joined
from bigridge.thresholds import thresholds

# Mapped pages count as resident memory, so a read maps this much at a time and lets it go.


class ClassicNetCdf(TreeFormat):
    def __init__(self) -> None:
        super().__init__(conventions=())

    def in_file(self, file: LocalFile) -> list[Location]:
        if file.head.startswith(b"CDF\x05"):
            raise BigridgeError(
                f"{file.path} is NetCDF in the CDF-5 format, which bigridge does not read. Convert "
                "it with nccopy -k nc4, or pass a variable of xarray.open_dataset(path)."
            )
        return file.as_container() if file.head.startswith((b"CDF\x01", b"CDF\x02")) else []

    def tree(self, container: str) -> Tree:
        return NetCdfTree(container)


@dataclass(frozen=True)
class Variable:
    """A NetCDF variable as a node of a tree. Its values are mapped from the file."""

    values: Block
    attrs: Record
    dimensions: list[str]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def __getitem__(self, key: Any) -> Block:
        return self.values[key]


class NetCdfTree(Tree):
    def __init__(self, container: str) -> None:
        super().__init__(container)
        self._variables = _map_variables(container)

    def nodes(self) -> AbstractContextManager[Lookup]:
        return nullcontext(self._variables.get)

    def matrix(self, name: str) -> Source:
        variable = self._variables[name]
        source = NetCdfSource(self.container, name, variable.values)
        coding = coding_of(variable.attrs, source.dtype, source.label)
        if "_FillValue" not in variable.attrs:
            coding.add_netcdf_fill(source)
        return coding.applied_to(source)

    def array_names(self) -> list[str]:
        return list(self._variables)

    def coordinates(self, get: Lookup, name: str) -> list[Node | None]:
        return list(map(get, self._variables[name].dimensions))


class NetCdfSource(Source):
    """The rows of a record variable lie apart, with those of the others between them."""

    def __init__(self, file: str, name: str, values: Block) -> None:
        super().__init__(joined(file, name), values.shape, values.dtype)
        self._file, self._name, self._row_bytes = file, name, max(1, values.strides[0])
        self._address, self.paths = self.label, [Path(file)]

    def _read(self, key: Key) -> Block:
        block = np.empty([span_length(span) for span in key], self.dtype)
        rows, *columns = key
        # A long row is touched only where it is read, give or take what the system reads ahead.
        touched = min(self._row_bytes, block[:1].nbytes + 2**16)
        for part in spans(rows.stop, max(1, thresholds.netcdf_window_bytes // touched), rows.start):
            variable = _map_variables(self._file)[self._name]
            block[shifted(part, -rows.start)] = variable[part, *columns]
        return block

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        window = min(thresholds.netcdf_window_bytes, n_rows * self._row_bytes)
        return super().read_bytes(n_rows, n_columns) + window


def _map_variables(path: str) -> dict[str, Variable]:
    """The map lasts as long as they do. SciPy's own `close` would warn of that."""
    from scipy.io import netcdf_file

    try:
        with open(path, "rb") as file:
            opened = netcdf_file(file, mmap=True)
    except (OSError, ValueError, TypeError, LookupError, OverflowError, MemoryError) as error:
        raise BigridgeError(
            f"{path} is a NetCDF file that is cut short or damaged ({error}). Restore it, or "
            "convert it with nccopy -k nc4."
        ) from error
    variables = {}
    for name, each in opened.variables.items():
        # SciPy lets a variable's attributes overwrite its own.
        if not isinstance(each.data, np.ndarray) or not isinstance(each.dimensions, tuple):
            raise BigridgeError(
                f"{path}/{name} has an attribute named data or dimensions, which SciPy cannot "
                "read. Convert the file with nccopy -k nc4."
            )
        dimensions = list(map(_as_utf8, each.dimensions))
        variables[_as_utf8(name)] = Variable(each.data, each._attributes, dimensions)
    return variables


def _as_utf8(name: str) -> str:
    """SciPy reads and writes names as Latin-1, but the format says UTF-8."""
    try:
        return name.encode("latin1").decode()
    except UnicodeError:
        return name
