"""PLINK's .fam and .bim files, with the habits of GEMMA's users."""

from pathlib import Path

import numpy as np

from bigridge.arrays import DataFrame, Floats
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import Alleles, Ids
from bigridge.formats.delimited.cells import to_numbers
from bigridge.formats.delimited.lines import as_utf8, line_blocks
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_cells
from bigridge.formats.format import Location
from bigridge.formats.genotypes.panels import MISSING_PHENOTYPE, variant_names

_FAM_PHENOTYPES = 5  # after the family, individual, father, mother and sex


class Fam:
    """The samples of a file set."""

    def __init__(self, path: Path) -> None:
        self._path, self._cells = path, _read(path, _FAM_PHENOTYPES)
        self.n_samples = len(self._cells.widths)
        self.n_traits = int(self._cells.widths[0]) - _FAM_PHENOTYPES
        self.ids = Ids(self._cells.column(1), self._cells.column(0), "IID")

    def phenotypes(self) -> DataFrame:
        """PHENO1, PHENO2 and so on, then `sex`, which positions do not count."""
        import pandas as pd

        traits = {f"PHENO{at + 1}": self._trait(at) for at in range(self.n_traits)}
        frame = pd.DataFrame(traits, index=range(self.n_samples))
        frame.attrs["positional"] = self.n_traits
        sex = pd.Series(self._cells.column(4).to_pylist())
        return frame.assign(sex=sex.map({"1": "male", "2": "female"}))

    def _trait(self, index: int) -> Floats:
        at = _FAM_PHENOTYPES + index
        cells = self._cells.column(at)
        values, unreadable = to_numbers(cells, ".")
        if unreadable.any():
            row = int(unreadable.argmax())
            raise BigridgeError(
                f"Line {self._cells.lines[row] + 1} of {self._path} has {cells[row].as_py()!r} in "
                f"column {at + 1}, which is not a number. Correct it, or write NA or -9."
            )
        return np.where(values == MISSING_PHENOTYPE, np.nan, values)


def read_bim(path: Path) -> tuple[tuple[str, ...], Alleles]:
    """The variants' names and alleles."""
    cells = _read(path, 6)
    chromosomes, given, _, positions, counted, other = (
        cells.column(at).to_pylist() for at in range(6)
    )
    alleles = Alleles(tuple(counted), tuple(other))
    return variant_names(given, chromosomes, positions, alleles), alleles


def _read(path: Path, least_width: int) -> Cells:
    if not path.is_file():
        raise BigridgeError(
            f"{path} does not exist. Keep the .bed, .bim and .fam together, under one name."
        )
    content = b"".join(line_blocks(Location(str(path)), None, 2**24))
    try:
        cells = split_cells(as_utf8(content)[0], WHITESPACE)
    except BadLine as bad:
        raise bad.in_file(path) from None
    if len(cells.widths) == 0:
        raise BigridgeError(f"{path} is empty. Restore it.")
    expected = max(least_width, cells.widths[0])
    if (irregular := cells.widths != expected).any():
        row = irregular.argmax()
        raise BigridgeError(
            f"Line {cells.lines[row] + 1} of {path} has {cells.widths[row]} cells where "
            f"{expected} are expected. Correct it."
        )
    return cells
