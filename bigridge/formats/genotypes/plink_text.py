"""PLINK 1 file sets, with the habits of GEMMA's users."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bigridge.blocks.recoded import Calls
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import PLINK_MISSING, Alleles, AnnotatedTable, Ids
from bigridge.formats.delimited.cells import WHITESPACE, BadLine, Cells, split_cells, to_numbers
from bigridge.formats.delimited.lines import as_utf8, line_blocks
from bigridge.formats.genotypes.panels import variant_names
from bigridge.formats.genotypes.plink import BedSource
from bigridge.formats.locating import Location

if TYPE_CHECKING:
    import pandas as pd

_FAM_PHENOTYPES = 5  # after the family, individual, father, mother and sex


def open_plink(bed: Path) -> AnnotatedTable:
    """Every variant is kept, also where its position is negative, which PLINK reads as excluded."""
    fam, bim = _read(bed.with_suffix(".fam"), 5), _read(bed.with_suffix(".bim"), 6)
    chromosomes, given, _, positions, counted, other = (
        bim.values[at :: bim.widths[0]].to_pylist() for at in range(6)
    )
    alleles = Alleles(tuple(counted), tuple(other))
    source = BedSource(bed, len(fam.widths), len(bim.widths))
    source.column_names = variant_names(given, chromosomes, positions, alleles)
    width = fam.widths[0]
    return AnnotatedTable.of(
        Calls(source),
        ids=Ids(fam.values[1::width], fam.values[0::width], "IID"),
        alleles=alleles,
        annotations=partial(_phenotypes, fam, bed.with_suffix(".fam")),
        stored={"y": 0} if width > _FAM_PHENOTYPES else {},
    )


def _phenotypes(fam: Cells, path: Path) -> pd.DataFrame:
    """PHENO1, PHENO2 and so on, then `sex`, which positions do not count."""
    import pandas as pd

    width, columns = fam.widths[0], {}
    for at in range(_FAM_PHENOTYPES, width):
        values, unreadable = to_numbers(fam.values[at::width], ".")
        for row in np.flatnonzero(unreadable)[:1]:
            raise BigridgeError(
                f"Line {fam.lines[row] + 1} of {path} has {fam.row(row)[at].as_py()!r} in column "
                f"{at + 1}, which is not a number. Correct it, or write NA or -9."
            )
        columns[f"PHENO{at - _FAM_PHENOTYPES + 1}"] = np.where(
            values == PLINK_MISSING, np.nan, values
        )
    frame = pd.DataFrame(columns, index=range(len(fam.widths)))
    frame.attrs["positional"] = len(columns)
    return frame.assign(
        sex=pd.Series(fam.values[4::width].to_pylist()).map({"1": "male", "2": "female"})
    )


def _read(path: Path, least_width: int) -> Cells:
    if not path.is_file():
        raise BigridgeError(
            f"{path} does not exist. Keep the .bed, .bim and .fam together, under one name."
        )
    content = b"".join(line_blocks(Location("text", str(path)), None, 2**24))
    try:
        cells = split_cells(as_utf8(content)[0], WHITESPACE)
    except BadLine as bad:
        raise BigridgeError(f"Line {bad.line + 1} of {path} {bad.problem}") from None
    if len(cells.widths) == 0:
        raise BigridgeError(f"{path} is empty. Restore it.")
    expected = max(least_width, cells.widths[0])
    for row in np.flatnonzero(cells.widths != expected)[:1]:
        raise BigridgeError(
            f"Line {cells.lines[row] + 1} of {path} has {cells.widths[row]} cells where "
            f"{expected} are expected. Correct it."
        )
    return cells
