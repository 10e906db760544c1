"""MATLAB's files. Those of version 7.3 are HDF5, with each matrix stored the other way round."""

from bigridge.arrays import Block
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source
from bigridge.blocks.views import View
from bigridge.errors import BigridgeError
from bigridge.formats.format import Unreadable

OLD_MATLAB = Unreadable((".mat",), "Save it again from MATLAB with save(..., '-v7.3').")


def as_in_matlab(source: Source, matlab_class: str, is_empty: bool) -> Source:
    if matlab_class == "char" or is_empty:
        raise BigridgeError(f"{source.label} is text or empty in MATLAB. Name a numeric matrix.")
    return Transposed(source)


class Transposed(View):
    """The transpose. A single row or column becomes a vector."""

    def __init__(self, source: Source) -> None:
        self._unit_axis = source.shape.index(1) if 1 in source.shape else None
        axes = [COLUMNS, ROWS] if self._unit_axis is None else [1 - self._unit_axis]
        shape, chunks = [source.shape[at] for at in axes], [source.chunks[at] for at in axes]
        super().__init__([source], shape, source.dtype, chunks)
        self.read_copies = source.read_copies

    def _read(self, key: Key) -> Block:
        if self._unit_axis is None:
            return self.parts[0].read(*key[::-1]).T
        return self.parts[0].read_along(1 - self._unit_axis, key[0]).ravel()

    def address(self) -> Address | None:
        return self.parts[0].address()
