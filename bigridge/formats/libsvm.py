"""libsvm and SVMlight files: on each line a label, then `number:value` for what is not zero.

Such a file says neither how many features there are, nor whether they count from 0 or from 1. So
its columns are named by their numbers, and new rows are laid out by the names that were fitted.
"""

from __future__ import annotations

import codecs
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Floats, Indices, Record
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import Source
from bigridge.engine.progress import phase
from bigridge.errors import BigridgeError, DataWarning, listing, needing_extra
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.sparse import SparseSource, as_loaded_from
from bigridge.formats.table import MatrixTable
from bigridge.limits import Limit
from bigridge.storage.lines import whole_lines
from bigridge.storage.locations import Location, label_of
from bigridge.storage.unpacking import SAMPLE_BYTES, sample_of, unpacked

if TYPE_CHECKING:
    from scipy.sparse import sparray

_NUMBER = rb"[-+]?(?:[\d.]++(?:e[-+]?\d++)?|nan|inf)"
_LINE = re.compile(rb"(?i)%b(?:,%b)*+(?:\s++(?:\d++|qid):%b)*+" % (_NUMBER, _NUMBER, _NUMBER))
_TIME = re.compile(rb"\d+:[0-5]\d(\.\d+)?")
_SUFFIXES = re.compile(r"(?i)\.(svm|libsvm|svmlight)(\.\w+)?$")
_DECLARED_BASE = re.compile(rb"(?m)^# Column indices are (zero|one)-based")  # by scikit-learn
_NAME = re.compile(r"feature:(\d+)")
_BLOCK_BYTES = 2**22


class Libsvm(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        is_named = bool(_SUFFIXES.search(file.inner or file.link.name))
        return file.holding(lambda sample: _is_libsvm(sample, is_named))

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable:
        matrix, labels = _load(parts)
        used, base = np.unique(matrix.indices), _declared_base(parts)
        base = 0 if 0 in used[:1] else base
        stop = int(used.max(initial=0)) + 1
        fitted = [_NAME.fullmatch(str(name)) for name in context.names]
        is_named = True
        if context.n_columns is None:
            features = range(1 if base is None else base, stop)
        elif fitted and all(fitted):
            numbers = [int(found[1]) for found in fitted if found]
            features = _like_the_fit(parts, used, numbers, context.n_columns)
        else:
            features, is_named = _by_position(parts, base, stop, context.n_columns), False
        x = _source(parts, matrix, features, is_named)
        y = ArraySource(labels, f"the labels of {x.label}")
        y.paths, y.reads_its_paths = x.paths, False
        note = f"{x.label} was read as libsvm, with the features {features.start} to {stop - 1}"
        return AnnotatedTable(MatrixTable(x), stored={"y": y}, notes=(note,))

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "libsvm" not in address:
            return None
        parts = [Location(*place) for place in address["libsvm"]]
        return _source(parts, _load(parts)[0], range(*address["features"]), is_named=True)


def _is_libsvm(sample: bytes, is_named: bool) -> bool:
    """A table of numbers and times, such as 12:30, looks the same; only its name tells it apart."""
    if len(sample) == SAMPLE_BYTES:
        sample = sample.rsplit(None, 1)[0] if sample.strip() else b""
    lines = (line.partition(b"#")[0] for line in sample.removeprefix(codecs.BOM_UTF8).splitlines())
    rows = [line.strip() for line in lines if line.strip()][:200]
    matching = list(filter(_LINE.fullmatch, rows))
    if not rows or not _LINE.fullmatch(rows[0]) or 2 * len(matching) < len(rows):
        return False
    pairs = [pair for row in matching for pair in row.split()[1:]]
    widths = {len(row.split()) for row in matching}
    are_times = len(widths) == 1 and max(widths) < 6 and all(map(_TIME.fullmatch, pairs))
    return bool(pairs) and (is_named or not are_times)


def _declared_base(parts: Sequence[Location]) -> int | None:
    found = (_DECLARED_BASE.search(sample_of(part.container, part.inner)) for part in parts)
    bases = {int(each[1] == b"one") for each in found if each}
    if len(bases) > 1:
        raise BigridgeError(
            f"Some of {listing(parts)} count their features from 0, and some from 1. Write them "
            "alike."
        )
    return bases.pop() if bases else None


def _like_the_fit(
    parts: Sequence[Location], used: Indices, numbers: list[int], n_columns: int
) -> range:
    """`numbers` are those of the first columns of a fit that was itself made from libsvm."""
    start = min(*numbers, 1)
    stop = max(numbers) + 1 + n_columns - len(numbers)
    if len(unseen := used[(used < start) | (used >= stop)]):
        warnings.warn(
            f"{label_of(parts)} has the features {listing(unseen, 5)}, beyond those that were "
            "fitted. Features were matched by number: check that the files count them alike.",
            DataWarning,
            stacklevel=2,
        )
    return range(start, max(stop, int(used.max(initial=0)) + 1))


def _by_position(parts: Sequence[Location], base: int | None, stop: int, n_columns: int) -> range:
    """The features that stand for the columns of a fit that was made from something else."""
    if base is None and stop <= n_columns:
        raise BigridgeError(
            f"{label_of(parts)} has neither the feature 0 nor the feature {n_columns}, so it may "
            f"count the fit's {n_columns:,} columns from 0 or from 1. Add a first line that says "
            "'# Column indices are zero-based' or '# Column indices are one-based'."
        )
    start = 1 if base is None else base
    return range(start, max(stop, start + n_columns))


def _source(parts: Sequence[Location], matrix: sparray, features: range, is_named: bool) -> Source:
    if len(features) > Limit.COLUMNS.most:
        raise BigridgeError(
            f"{label_of(parts)} has a feature numbered {features[-1]:,}, and so as many columns. "
            "Number the features that occur from 1."
        )
    matrix.resize((matrix.shape[0], features.stop))
    source = SparseSource(matrix[:, features.start :], label_of(parts))
    source.column_names = tuple(f"feature:{number}" for number in features) if is_named else None
    places = [[part.container, part.inner] for part in parts]
    address = {"libsvm": places, "features": [features.start, features.stop]}
    return as_loaded_from(source, [part.container for part in parts], address)


def _load(parts: Sequence[Location]) -> tuple[sparray, Floats]:
    """A matrix in which each feature's number is its column, and the labels."""
    from scipy.sparse import vstack

    with phase(f"Parsing {label_of(parts)}"):
        blocks = [block for part in parts for block in _blocks(part)]
    width = max(matrix.shape[1] for matrix, _ in blocks)
    for matrix, _ in blocks:
        matrix.resize((matrix.shape[0], width))
    matrices, labels = zip(*blocks, strict=True)
    return vstack(matrices, format="csr"), np.concatenate(labels)


def _blocks(part: Location) -> Iterator[tuple[sparray, Floats]]:
    from scipy.sparse import csr_array

    with needing_extra("sklearn", f"{part} is a libsvm file, which scikit-learn must read"):
        from sklearn.datasets import load_svmlight_file

    def parse(lines: Sequence[bytes], first: int) -> tuple[sparray, Floats]:
        text = b"".join(lines).removeprefix(codecs.BOM_UTF8)
        try:
            matrix, labels = load_svmlight_file(io.BytesIO(text), zero_based=True)
        except (ValueError, OverflowError) as error:
            if half := len(lines) // 2:  # one half raises, and so the line is found
                parse(lines[:half], first)
                parse(lines[half:], first + half)
            raise BigridgeError(
                f"Line {first:,} of {part}, {text[:40].decode(errors='replace').strip()!r}, is not "
                f"libsvm ({error}). Write one label, then number:value with the numbers rising."
            ) from error
        return csr_array(matrix), labels

    with unpacked(part.container, part.inner) as file:
        line = 1
        while lines := io.BytesIO(whole_lines(file, _BLOCK_BYTES, part)).readlines():
            yield parse(lines, line)
            line += len(lines)
