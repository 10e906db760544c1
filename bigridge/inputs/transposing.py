"""Turn round a table that is stored with its samples as columns, as expression data is."""

import itertools
import re
from dataclasses import replace
from typing import Any

from bigridge.blocks.names import folded
from bigridge.blocks.views import Transposed
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import packages_of
from bigridge.formats.specs import as_keys
from bigridge.formats.table import MatrixTable, as_strings
from bigridge.inputs.id_columns import ID_HEADING

FEATURE_HEADINGS = (
    "gene",
    "probe",
    "feature",
    "marker",
    "snp",
    "rsid",
    "entrez",
    "id_ref",
    "name",
    "mz",
    "wavelength",
)
"""How the heading of the stored rows' labels may start."""

_FEATURE_HEADING = re.compile(rf"({'|'.join(FEATURE_HEADINGS)})\D*")
_MAP_HEADING = re.compile(
    r"#?(chr(om(osome)?)?|lg|(\w+[._ ])?(pos(ition)?|bp)([._ ]?\(?[cmb][mbp]\)?)?|\(?c\)?m|mbp?|"
    r"start|end|length)"
)


def with_named_columns(data: Any) -> Any:
    """A frame's integer labels are no names for predictors, but they are ids for samples."""
    if "pandas" not in packages_of(data) or data.ndim != 2:
        return data
    is_default = list(data.columns) == list(range(data.shape[1]))
    return data if is_default else data.set_axis(list(map(str, data.columns)), axis=1)


def transposed(stored: AnnotatedTable) -> AnnotatedTable:
    """The header gives the ids, and the column that labels the stored rows gives the names.

    What `id` and `drop` name among the stored columns is used up here.
    """
    table, spec = stored.table, stored.spec
    if stored.variants or stored.annotations or stored.stored:
        raise BigridgeError(
            f"{table.label} says itself which are its samples. Leave out --transpose."
        )
    ids = list(filter(table.has, as_keys(spec.id)))
    drop = list(filter(table.has_name, as_keys(spec.drop)))
    here = replace(stored, spec=replace(spec, columns=None, id=ids, drop=drop))
    free = here.free_columns()

    def describes_rows(column: int) -> bool:
        heading = here.heading(column)
        is_key = ID_HEADING.fullmatch(heading) or _FEATURE_HEADING.fullmatch(folded(heading))
        return table.is_text(column) or bool(is_key or _MAP_HEADING.fullmatch(folded(heading)))

    leading = list(itertools.takewhile(describes_rows, free))
    samples = free[len(leading) :]
    naming = sorted(leading, key=lambda at: bool(_MAP_HEADING.fullmatch(folded(here.heading(at)))))
    labels = (here.named_id_columns()[-1:] or here.label_columns() or naming)[:1]
    table.prepare(samples, labels)
    source = Transposed(table.numbers(samples))
    if names := here.ids_from(labels):
        source.column_names = tuple(name or "" for name in names.individual.to_pylist())
    notes = stored.all_notes
    if ignored := [table.name(column) for column in leading if column not in labels]:
        notes.append(f"{table.label} has columns that are no samples: {listing(ignored)}")
    headings = table.names_of(samples)
    rest = replace(
        spec,
        id=[key for key in as_keys(spec.id) if key not in ids],
        drop=[key for key in as_keys(spec.drop) if key not in drop],
    )
    sample_ids = Ids(as_strings(headings)) if headings else None
    return replace(stored, table=MatrixTable(source), spec=rest, ids=sample_ids, notes=tuple(notes))
