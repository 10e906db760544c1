"""A kinship matrix K, which is read as columns Z with ZZᵀ = K, so that ridge on them is GBLUP."""

import hashlib
import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Floats, Record, spans
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import Source
from bigridge.engine.budget import require_room
from bigridge.errors import BigridgeError, listing
from bigridge.files import is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.arrow.buffers import strings
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.lists import listed_rows
from bigridge.formats.specs import NO_INSTRUCTIONS, Kinship
from bigridge.formats.table import MatrixTable
from bigridge.numerics.blas import mirror
from bigridge.numerics.cholesky import factor_shifted
from bigridge.numerics.threads import blas_threads
from bigridge.storage.lines import TextFile
from bigridge.storage.locations import Location

_NAMES = re.compile(r"(.*\.grm)\.bin|(.*\.rel)(?:\.bin|\.gz|\.zst)?")
_COPIES = 4  # of the matrix: itself, and its factor or its eigensolve
_BAND = 256
# These are shares of the mean of the diagonal.
_MOST_ASYMMETRY = 1e-5
_ROUNDINGS = (1e-10, 1e-6)  # added to the diagonal, so that a singular matrix has a factor
_MOST_NEGATIVE = 0.02  # GCTA and plink2 leave eigenvalues of about minus the share of missing calls


class KinshipFormat(Format):
    """A `Kinship`; and GCTA's and PLINK's files, which their names give away."""

    def in_file(self, file: LocalFile) -> list[Location]:
        return file.as_matrix(file.link) if _NAMES.fullmatch(file.link.name) else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        return self.wrap(Kinship(location.container), context)

    def holds(self, data: object) -> bool:
        return isinstance(data, Kinship)

    def wrap(self, data: Kinship, context: Context) -> AnnotatedTable:
        given, context = data.data, replace(context, spec=NO_INSTRUCTIONS, keeps_rows=True)
        label = os.fspath(given) if is_path(given) else "The kinship"
        if is_path(given) and (name := _NAMES.fullmatch(str(Path(given).expanduser().absolute()))):
            paths = [Path(name[0]), Path(f"{name[1] or name[2]}.id")]
            matrix, ids = _from_plink(paths[0], paths[1], context)
        else:
            opened = replace(context, label="the kinship").open(_with_headings(given))
            paths, (matrix, ids) = list(opened.table.paths), _from_table(opened, label, context)
        _require_symmetric(matrix, ids, label)
        digest = hashlib.sha256(matrix.astype("f4").data).hexdigest()
        with blas_threads(context.runtime.local().threads):
            root, notes = _root(matrix, label)
        source = _Root(root, label, paths, is_path(given) and Path(given).expanduser().absolute())
        return AnnotatedTable(MatrixTable(source), ids=ids, notes=notes, kinship=digest)

    def reopen(self, address: Record, context: Context) -> Source | None:
        return context.open(Kinship(address["kinship"])).matrix() if "kinship" in address else None


class _Root(ArraySource):
    """It is in memory, but one that came from a file is found there again."""

    reads_its_paths = False
    is_at_hand = True

    def __init__(self, root: Floats, label: str, paths: list[Path], origin: Path | bool) -> None:
        super().__init__(root, label)
        self.paths, self.saved_by_copy = paths, not origin
        self._address = {"kinship": str(origin)} if origin else None


def _from_plink(path: Path, id_path: Path, context: Context) -> tuple[Floats, Ids | None]:
    """A lower triangle or a square, in binary or as text. Its count of ids tells which."""
    if absent := [each for each in (path, id_path) if not each.is_file()]:
        raise BigridgeError(f"{absent[0]} does not exist. A kinship needs its matrix and its ids.")
    ids = _listed_ids(id_path, context)
    n = _checked_order(len(ids.individual), str(path), context)
    counts = n * (n + 1) // 2, n * n
    if path.suffix == ".bin":
        is_double = path.stat().st_size in (8 * count for count in counts)
        values = np.fromfile(path, "<f8" if is_double else "<f4")
    else:
        values = _numbers_in(path)
    if len(values) not in counts:
        raise BigridgeError(
            f"{path} has {len(values):,} numbers, but the {n:,} ids of {id_path.name} need "
            f"{counts[0]:,} for a triangle or {counts[1]:,} for a square. Write both files again."
        )
    if len(values) == counts[1]:
        matrix = values.astype(float).reshape(n, n)
    else:
        matrix = np.zeros((n, n))
        matrix[np.tri(n, dtype=bool)] = values
    is_lower = not np.triu(matrix, 1).any()  # as it also is under PLINK's `square0`
    return mirror(matrix) if is_lower else matrix, ids


def _listed_ids(path: Path, context: Context) -> Ids:
    """Ids, each after its family or alone; unless a header says where they are."""
    rows = listed_rows(path, context)
    header = [cell.upper() for cell in rows[0]] if rows else []
    if "IID" in header:
        del rows[0]
    else:
        header = ["FID", "IID"][-len(header) :]
    if len(set(map(len, rows))) != 1:
        raise BigridgeError(f"{path} is empty or ragged. Give each line a family and an id.")
    columns = dict(zip(header, map(strings, zip(*rows, strict=True)), strict=False))
    if "IID" not in columns:
        raise BigridgeError(f"{path} has no ids under its heading IID. Write it again.")
    return Ids(columns["IID"], columns.get("FID"), "IID")


def _numbers_in(path: Path) -> Floats:
    lines = [np.empty(0)]
    for number, line in enumerate(TextFile(Location(str(path))).lines(), 1):
        try:
            lines.append(np.array(line.split(), float))
        except ValueError as error:
            raise BigridgeError(
                f"Line {number:,} of {path} is not numbers with spaces or tabs between ({error}). "
                "Write it again with plink2 --make-rel."
            ) from error
    return np.concatenate(lines)


def _with_headings(data: Any) -> object:
    """A frame's headings are ids even if they are numbers, unless they only count its columns."""
    headings = getattr(data, "columns", ()) if hasattr(data, "iloc") else ()
    return data if list(headings) == list(range(len(headings))) else data.rename(columns=str)


def _from_table(opened: AnnotatedTable, label: str, context: Context) -> tuple[Floats, Ids | None]:
    """The ids are a first column, the row names or the headings. Headings may be in any order."""
    table = opened.table
    n, columns = _checked_order(table.count_rows(), label, context), list(table.columns)
    keys = [columns.pop(0)] if len(columns) == n + 1 and table.names else opened.label_columns()
    if len(columns) != n:
        raise BigridgeError(
            f"{label} has {n:,} rows and {len(columns):,} columns. A kinship is square, with a row "
            "and a column for each individual, whether it has a record or not."
        )
    names = table.names_of(columns)
    rows = table.text(keys[0]) if keys else names and strings(names)
    if names and rows and sorted(names) == sorted(listed := list(map(str, rows.to_pylist()))):
        columns = table.find_names(listed)
    return table.numbers(columns).read().astype(float, order="C"), Ids(rows) if rows else None


def _checked_order(n: int, label: str, context: Context) -> int:
    remedy = ", or fit the genotypes themselves"
    require_room(f"Factoring {label}", 8 * _COPIES * n * n, context.runtime.local(), remedy)
    return n


def _require_symmetric(matrix: Floats, ids: Ids | None, label: str) -> None:
    limit = _MOST_ASYMMETRY * np.abs(np.nan_to_num(matrix.diagonal(), posinf=0)).mean()
    for band in spans(len(matrix), _BAND):
        with np.errstate(invalid="ignore"):
            is_wrong = ~(np.abs(matrix[band] - matrix[:, band].T) <= limit)
        if not is_wrong.any():
            continue
        i, j = (np.argwhere(is_wrong)[0] + [band.start, 0]).tolist()
        pair = listing(ids.take(np.array([i, j])).individual.to_pylist()) if ids else f"{i} and {j}"
        found = f"it has {matrix[i, j]:g} and {matrix[j, i]:g} for the individuals {pair}"
        if not np.isfinite(matrix[i, j] + matrix[j, i]):
            raise BigridgeError(f"{label} has a gap: {found}. Fill it in, or leave those out.")
        raise BigridgeError(
            f"{label} is not symmetric: {found}. Put its rows and columns in the same order, and "
            "fill in both triangles. If only rounding is to blame, pass (K + K.T) / 2."
        )


def _root(matrix: Floats, label: str) -> tuple[Floats, tuple[str, ...]]:
    """Z, (n, n + 1), and a note if K had to be mended. The further column makes the fit wide."""
    from scipy.fft import dct

    size, notes = float(matrix.diagonal().mean()), tuple[str, ...]()
    if (factor := _factor(matrix, size)) is None:
        values, vectors = np.linalg.eigh(matrix)
        if not values[0] > -_MOST_NEGATIVE * size:
            raise BigridgeError(
                f"{label} is not positive semidefinite: its least eigenvalue is {values[0]:.3g}, "
                f"and its diagonal averages {size:.3g}. Check that it holds relationships, and not "
                "distances. Then make it from all the genotypes with `bigridge kinship`, or add "
                f"{-values[0]:.3g} to its diagonal."
            )
        notes = (f"{label} has eigenvalues down to {values[0]:.2g}, which were taken as 0",)
        vectors *= np.sqrt(np.maximum(values, 0))
        np.matmul(vectors, vectors.T, out=matrix)
        del vectors
        factor = _factor(matrix, size)
    assert factor is not None
    # A triangle's last columns are 0 in all the rows but the last. If those have no record, the
    # columns would pass for constant, and their variance be lost. So rotate them.
    root = np.pad(np.tril(factor), [(0, 0), (0, 1)])
    root *= np.where(np.arange(len(root) + 1) ** 2 * math.sqrt(2) % 1 < 0.5, -1, 1)
    return dct(root, norm="ortho", overwrite_x=True), notes


def _factor(matrix: Floats, size: float) -> Floats | None:
    """Cholesky's, in its lower triangle; None if more than rounding stands in its way."""
    for rounding in _ROUNDINGS:
        if factor_shifted(factor := matrix.copy(), rounding * size):
            return factor
    return None
