"""AnnData's objects: in memory, backed by their file, or lazy; whole, as views, or raw."""

from typing import Any

import numpy as np

from bigridge.arrays import DataFrame
from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, Format, packages_of
from bigridge.formats.table import MatrixTable, as_strings


class AnnData(Format):
    """Stored ones are a convention of trees."""

    def holds(self, data: object) -> bool:
        """Whether it is AnnData's own object. A view's matrix is NumPy's, SciPy's or Dask's."""
        kinds = {base.__name__ for base in type(data).__mro__}
        ours = kinds & {"AnnData", "Raw", "BaseCompressedSparseDataset"}
        return "anndata" in packages_of(data) and bool(ours)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        if not hasattr(data, "var_names"):  # a sparse matrix that is still in its file
            return context.open(data.group)
        cells = data if hasattr(data, "obs") else data._adata  # whose `raw` it is
        if cells.isbacked and cells.is_view:
            source = _backed_view(data, cells, context)
        else:
            source = _matrix(data, context)
        source.column_names = tuple(map(str, data.var_names))

        def annotations() -> DataFrame:
            return cells.obs.to_memory() if hasattr(cells.obs, "to_memory") else cells.obs

        ids = Ids.of_labels(as_strings(data.obs_names))
        return AnnotatedTable(MatrixTable(source), ids=ids, annotations=annotations)


def _matrix(data: Any, context: Context) -> Source:
    try:
        matrix = data.X
    except KeyError:  # it is backed by a file that has none
        matrix = None
    if matrix is None:
        raise BigridgeError(
            f"{context.label} is an AnnData with no X. Pass one of its layers or embeddings, "
            f"which are {listing([*getattr(data, 'layers', ()), *getattr(data, 'obsm', ())])}."
        )
    return context.open(matrix).matrix()


def _backed_view(data: Any, view: Any, context: Context) -> Source:
    """Asking such a view for its X would load it, so select from the X that it is a view of."""
    if data is view:
        source, columns = _matrix(view._adata_ref, context), view._vidx
    else:
        raw = view._adata_ref.raw
        source, columns = _matrix(raw, context), slice(None)
        if not raw.var_names.equals(data.var_names):
            columns = NameIndex(list(raw.var_names), source.label).find_all(list(data.var_names))
    for axis, index in ((ROWS, view._oidx), (COLUMNS, columns)):
        every = np.arange(source.shape[axis])
        if not np.array_equal(chosen := np.ravel(every[index]), every):
            source = Selection(source, axis, chosen)
    return source
