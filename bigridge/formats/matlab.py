"""MATLAB's files. Those of version 7.3 are HDF5, with each matrix stored the other way round."""

from bigridge.blocks.source import COLUMNS, Address, Source
from bigridge.blocks.views import Transposed, Vector
from bigridge.errors import BigridgeError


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
