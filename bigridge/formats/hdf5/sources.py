"""The other files that hold a dataset's values: a virtual dataset's sources, or external storage.

HDF5 finds them and reads them. But it reads one that is lost or short as fill, so each is checked.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py

from bigridge.errors import BigridgeError
from bigridge.formats.coding import coding_of
from bigridge.formats.hdf5.chunks import require_filters, unwritten_chunks
from bigridge.formats.hdf5.files import follow, open_file, spread_over_files
from bigridge.formats.hdf5.mappings import Mapping, count_cells, mappings_of
from bigridge.storage.locations import is_url, joined, shown

if sys.platform != "win32":
    import resource

_SAME_FILE = "."
_MOST_DEPTH, _SPARE_FILES = 16, 128


class SourceFiles:
    """What a dataset in `file` is made of, through any virtual datasets among its sources.

    Attributes:
        sizes: The bytes that are needed of each other file.
        prefix: The folder in which HDF5 must look for the dataset's own external storage.
    """

    def __init__(self, dataset: h5py.Dataset, file: str, label: str, borrowed: bool) -> None:
        self._label, self.needs_plugin = label, False
        self._working_folder: str | None = None  # if any was found only from there
        self.sizes: dict[str, int] = {}
        self.notes: list[str] = []
        names = [name for name, *_ in dataset.external or ()]
        is_beside = any(os.path.isfile(Path(file).parent / name) for name in names)
        self.prefix = str(Path(file).parent) if is_beside and not borrowed else ""
        self._add(dataset, file, label, 0)
        self.check()

    def check(self) -> None:
        """Refuse if a file has since been lost, or if they cannot all be open at once."""
        if self._working_folder not in (None, os.getcwd()):
            raise BigridgeError(
                f"HDF5 finds the files of {self._label} only from the working folder "
                f"{self._working_folder}. Go back there, or move them beside it."
            )
        for path, size in self.sizes.items():
            if not os.path.isfile(path) or os.path.getsize(path) < size:
                raise BigridgeError(
                    f"{self._label} needs {size:,} bytes of {path}, which has been lost or cut "
                    "short. Restore it."
                )
        if sys.platform != "win32":
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            needed = len(self.sizes) + _SPARE_FILES
            if 0 <= hard < needed:
                raise BigridgeError(
                    f"{self._label} is made of {len(self.sizes):,} files, but a process may have "
                    f"only {hard:,} open. Raise that with ulimit -n, or merge the files."
                )
            if 0 <= soft < needed:
                resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))

    def _add(self, dataset: h5py.Dataset, file: str, label: str, depth: int) -> None:
        if depth == _MOST_DEPTH:
            raise BigridgeError(f"{label} is among its own sources. Make it again.")
        left = dataset.nbytes
        for name, offset, size in dataset.external or ():
            if length := min(size, left):
                prefix = _setting("HDF5_EXTFILE_PREFIX", file) or ("" if depth else self.prefix)
                self.sizes[self._found(name, [os.path.join(prefix, name)], file)] = offset + length
                left -= length
        if dataset.is_virtual:
            self._add_sources(dataset, file, label, depth)
        elif not dataset.external:
            self.needs_plugin |= require_filters(dataset, label)
            self.notes += unwritten_chunks(dataset, label, fill_is_missing=False)

    def _add_sources(self, dataset: h5py.Dataset, file: str, label: str, depth: int) -> None:
        mappings = list(mappings_of(dataset))
        for mapping in mappings:
            with ExitStack() as stack:
                root, path = dataset.file, file
                if mapping.file != _SAME_FILE:
                    path = self._found(mapping.file, _places_of_source(mapping.file, file), file)
                    root = stack.enter_context(open_file(path))
                    self.sizes[path] = os.path.getsize(path)
                source, own = follow(root, mapping.name, path), shown(joined(path, mapping.name))
                if not isinstance(source, h5py.Dataset):
                    raise BigridgeError(
                        f"{label} needs the array {own}, which is not there. Restore it."
                    )
                _require_enough(mapping, dataset, label, source, own)
                self._add(source, path if is_url(path) else source.file.filename, own, depth + 1)
                self.notes += _unlike_codings(dataset, label, source, own)
        mapped = count_cells([slab for each in mappings for slab in each.placed], dataset.shape)
        if mapped < dataset.size and dataset.fillvalue == dataset.fillvalue:  # NaN marks its gaps
            raise BigridgeError(
                f"{dataset.size - mapped:,} of the {dataset.size:,} cells of {label} have no "
                f"source, and would read as {dataset.fillvalue}. Make the virtual dataset again."
            )

    def _found(self, name: str, places: list[str], file: str) -> str:
        """The first of the `places` where a file is."""
        if is_url(file):
            raise spread_over_files(self._label, name)
        if (path := next(filter(os.path.isfile, places), None)) is None:
            raise BigridgeError(
                f"{self._label} needs the file {name}, which is not at "
                f"{os.path.abspath(places[0])}. Put it there."
            )
        if not os.path.isabs(path):
            self._working_folder = os.getcwd()
            if os.path.realpath(os.curdir) != os.path.realpath(os.path.dirname(file)):
                self.notes.append(
                    f"{self._label} needs {name}, which is not beside {file}, so the one in the "
                    "working folder was read. If that is the right file, move it."
                )
        return os.path.abspath(path)


def _places_of_source(name: str, file: str) -> list[str]:
    """Where HDF5 looks for a virtual dataset's source, in its order."""
    listed = _setting("HDF5_VDS_PREFIX", file).split(os.pathsep)
    folders = [*filter(None, listed), os.path.dirname(file), "", str(Path(file).resolve().parent)]
    first, last = ([name], Path(name).name) if os.path.isabs(name) else ([], name)
    return [*first, *(os.path.join(folder, last) for folder in folders)]


def _setting(variable: str, file: str) -> str:
    return os.environ.get(variable, "").replace("${ORIGIN}", os.path.dirname(file))


def _require_enough(
    mapping: Mapping, dataset: h5py.Dataset, label: str, source: h5py.Dataset, source_label: str
) -> None:
    wanted, shape = count_cells(mapping.placed, dataset.shape), source.shape or ()
    if mapping.taken is None:
        _, _, count, block = mapping.placed[0]
        box = tuple(n * size for n, size in zip(count, block, strict=True))
        # HDF5 would pour a transposed source into its place, row by row.
        is_transposed = min(box) > 1 and shape == box[::-1] != box
        fits = source.size == wanted and not is_transposed
    else:
        same_rank = all(len(slab[0]) == len(shape) for slab in mapping.taken)
        fits = same_rank and count_cells(mapping.taken, shape) >= wanted
    if not fits:
        raise BigridgeError(
            f"{label} takes {wanted:,} values from {source_label}, whose shape {shape} does not "
            "fit: it is cut short or was replaced. Restore it, or make the virtual dataset again."
        )


def _unlike_codings(
    dataset: h5py.Dataset, label: str, source: h5py.Dataset, source_label: str
) -> Iterator[str]:
    """HDF5 passes on a source's stored values, but not the attributes that explain them."""
    if source.dtype.kind in "iuf":
        inner = coding_of(source.attrs, source.dtype, source_label)
        outer = coding_of(dataset.attrs, source.dtype, label)
        repacked = inner.is_packed and (inner.scale, inner.offset) != (outer.scale, outer.offset)
        if repacked or inner.missing - outer.missing:
            yield (
                f"The sources of {label} declare missing values or a scale that it does not, and "
                "which were ignored. Copy their attributes to it, or pass them as a list."
            )
