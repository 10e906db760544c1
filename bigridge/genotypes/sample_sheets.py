"""A panel's samples, with their sex and phenotypes: a .fam, a .psam, or Oxford's .sample."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bigridge.arrays import DataFrame, Floats
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.arrow.buffers import strings, where
from bigridge.formats.delimited.cells import is_missing, to_numbers
from bigridge.formats.delimited.splitting import Cells
from bigridge.formats.pandas_frame import FrameTable
from bigridge.genotypes.conventions import (
    FAM_HEADINGS,
    MISSING_CATEGORY,
    MISSING_PHENOTYPE,
    fam_headings,
    is_category,
)
from bigridge.genotypes.plink_text import Header, read_header, read_rows

_PEDIGREE = (*FAM_HEADINGS, "SID")
_SEXES = dict.fromkeys(["1", "M", "MALE"], "male") | dict.fromkeys(["2", "F", "FEMALE"], "female")
_NO_CATEGORY = ("NA", "nan", MISSING_CATEGORY, str(MISSING_PHENOTYPE))
_STATUS = {"control": "0", "case": "1"}
_OXFORD_TRAITS, _OXFORD_COVARIATES = ("P", "B"), ("C", "D")


@dataclass(frozen=True)
class SampleSheet:
    """A panel's file of samples. Each mapping gives a column's place among the `cells`.

    Attributes:
        traits: The phenotypes, of which the first is the default response.
        covariates: Further columns, which are only found by name.
        categories: The places of those of either that hold no numbers.
        binary: The places of those in which "case" stands for 1, and "control" for 0.
    """

    label: str
    cells: Cells
    ids: Ids
    sex: int | None
    traits: Mapping[str, int]
    covariates: Mapping[str, int] = field(default_factory=dict)
    categories: Collection[int] = ()
    binary: Collection[int] = ()

    @property
    def n_samples(self) -> int:
        return len(self.cells.widths)

    def annotating(self, panel: AnnotatedTable) -> AnnotatedTable:
        return replace(panel, annotations=self.phenotypes, stored={"y": 0} if self.traits else {})

    def phenotypes(self) -> DataFrame:
        """The traits; then the covariates and `sex`, which positions do not count."""
        import pandas as pd

        columns = {}
        for name, at in {**self.traits, **self.covariates}.items():
            is_worded = at in self.categories
            columns[name] = pd.Categorical(self._labels(at)) if is_worded else self._numbers(at)
        frame = pd.DataFrame(columns, index=range(self.n_samples))
        frame.attrs["positional"] = len(self.traits)
        if self.sex is None:
            return frame
        spelled = self.cells.column(self.sex).to_pylist()
        return frame.assign(sex=pd.Series(spelled).str.upper().map(_SEXES))

    def as_table(self, as_covariates: bool) -> AnnotatedTable:
        """The sheet on its own. Unless they are named, its columns are its traits, or the rest."""
        frame = self.phenotypes()
        is_trait = frame.columns.isin(list(self.traits))
        table = FrameTable(frame, self.label)
        table.columns = np.flatnonzero(is_trait != as_covariates).tolist()
        table.is_file, table.index, table.paths = True, None, [Path(self.label)]
        return AnnotatedTable(table, ids=self.ids)

    def _labels(self, at: int) -> list[str | None]:
        cells = self.cells.column(at).to_pylist()
        return [None if cell in _NO_CATEGORY else cell for cell in cells]

    def _numbers(self, at: int) -> Floats:
        cells = self.cells.column(at)
        if at in self.binary:
            cells = strings([_STATUS.get(each.lower(), each) for each in cells.to_pylist()])
        values, unreadable = to_numbers(cells, ".")
        if unreadable.any():
            row = int(unreadable.argmax())
            raise BigridgeError(
                f"Line {self.cells.lines[row] + 1} of {self.label} has {cells[row].as_py()!r} in "
                f"column {at + 1}, which is not a number. Correct it, or write NA or -9."
            )
        return values


def read_plink_samples(path: Path) -> SampleSheet:
    """A .psam; or, if it has no header, a .fam, whose phenotypes are PHENO1, PHENO2 and so on."""
    header = read_header(path, ["#FID", "#IID"])
    (cells,) = read_rows(path, header, len(FAM_HEADINGS))
    sheet = plink_samples(str(path), header.names or fam_headings(int(cells.widths[0])), cells)
    return replace(sheet, categories=[at for at in sheet.traits.values() if _is_worded(cells, at)])


def plink_samples(label: str, headings: Sequence[str], cells: Cells) -> SampleSheet:
    """Any column that is not of the pedigree is a phenotype."""
    names = [name.upper() if name.upper() in _PEDIGREE else name for name in headings]
    places = _places(names, label)
    if "IID" not in places:
        raise BigridgeError(f"{label} has no column IID, for the samples' ids. Restore it.")
    family = cells.column(places["FID"]) if "FID" in places else None
    traits = {name: at for name, at in places.items() if name not in _PEDIGREE}
    ids = Ids(cells.column(places["IID"]), family, "IID")
    return SampleSheet(label, cells, ids, places.get("SEX"), traits)


def read_oxford_samples(path: Path) -> SampleSheet:
    """Read a .sample, whose second row gives types: 0 for an id, P or B for a trait, C or D."""
    (whole,) = read_rows(path, Header(), 1)
    headings = whole.row(0).to_pylist()
    kinds = [kind.upper() for kind in whole.row(1).to_pylist()] if len(whole.widths) > 1 else []
    if kinds[:1] != ["0"] or not set(kinds) <= {"0", *_OXFORD_TRAITS, *_OXFORD_COVARIATES}:
        raise BigridgeError(
            f"The second line of {path} should give the columns' types, as in '0 0 0 D P', but it "
            f"has {listing(kinds, 5)}. Restore that line."
        )
    cells = whole.take(np.arange(len(whole.widths)) >= 2)
    has_family = kinds[1:2] == ["0"] and headings[1].lower() != "missing"
    ids = Ids(cells.column(int(has_family)), cells.column(0) if has_family else None, "IID")
    places = _places(["sex" if name.lower() == "sex" else name for name in headings], str(path))
    sex = places.pop("sex", None)
    traits = {name: at for name, at in places.items() if kinds[at] in _OXFORD_TRAITS}
    covariates = {name: at for name, at in places.items() if kinds[at] in _OXFORD_COVARIATES}
    categories, binary = ([at for at, kind in enumerate(kinds) if kind == each] for each in "DB")
    return SampleSheet(str(path), cells, ids, sex, traits, covariates, categories, binary)


def _places(headings: Sequence[str], label: str) -> dict[str, int]:
    if repeated := [name for name, count in Counter(headings).items() if count > 1]:
        raise BigridgeError(f"{label} has several columns named {listing(repeated)}. Rename them.")
    return {name: at for at, name in enumerate(headings)}


def _is_worded(cells: Cells, at: int) -> bool:
    column = cells.column(at)
    present = where(column, ~is_missing(column, [str(MISSING_PHENOTYPE)])).to_pylist()
    return bool(present) and is_category(present)
