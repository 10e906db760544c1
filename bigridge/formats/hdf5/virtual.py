"""Virtual datasets. HDF5 reads a source that it cannot open as fill values, so check each one."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import h5py

from bigridge.errors import BigridgeError
from bigridge.formats.coding import coding_of
from bigridge.formats.hdf5.external import ExternalStorage
from bigridge.formats.hdf5.files import locate_named
from bigridge.formats.hdf5.links import Member, follow, root_of
from bigridge.formats.hdf5.mappings import Mapping, count_cells, mappings_of
from bigridge.formats.hdf5.storage import require_filters, unwritten_chunks
from bigridge.formats.urls import is_url, joined, shown

if sys.platform != "win32":
    import resource

_SAME_FILE = "."
_MAX_DEPTH = 16
_SPARE_FILES = 128


class VirtualSources:
    """What a virtual dataset is made of, through any virtual datasets among its sources.

    Attributes:
        sizes: Of each other file that it reads.
        working_folder: Where HDF5 must be told to look for them, if not beside the dataset's file.
    """

    def __init__(self, member: Member, label: str) -> None:
        self._label, self._own_file = label, member.file
        self.sizes: dict[str, int] = {}
        self.notes: list[str] = []
        self.working_folder: str | None = None
        self.needs_plugin = False
        self._unwritten: list[str] = []
        self._add_sources(member, label, 0)
        if unwritten := list(dict.fromkeys(self._unwritten)):
            count = f" Of the sources of {label}, {len(unwritten):,} have absent chunks."
            self.notes.append(unwritten[0] + (count if len(unwritten) > 1 else ""))
        self.notes = list(dict.fromkeys(self.notes))
        self.check()

    def check(self, in_working_folder: bool = False) -> None:
        """Refuse if a source has since been lost, or if they cannot all be open at once."""
        if in_working_folder and self.working_folder not in (None, os.getcwd()):
            raise BigridgeError(
                f"The open dataset {self._label} finds its sources only from the working folder "
                f"{self.working_folder}. Go back there, or pass its path."
            )
        for path, size in self.sizes.items():
            if not os.path.isfile(path) or os.path.getsize(path) < size:
                raise BigridgeError(
                    f"{self._label} needs {path}, which has been lost or cut short. Restore it."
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

    def _add_sources(self, member: Member, label: str, depth: int) -> None:
        dataset = member.node
        if depth == _MAX_DEPTH:
            raise BigridgeError(f"{label} is among its own sources. Make it again.")
        mappings = list(mappings_of(dataset))
        names = list(dict.fromkeys(each.file for each in mappings if each.file != _SAME_FILE))
        if names and is_url(member.file):
            raise spread_over_files(label, names[0])
        located = locate_named(names, member.file, label, "HDF5_VDS_PREFIX")
        if located.working_folder and depth:
            raise self._only_from_one_folder(label, names[0])
        self.working_folder = self.working_folder or located.working_folder
        self.notes += located.notes
        for mapping in mappings:
            with ExitStack() as stack:
                root = replace(member, files=member.files[-1:], notes=())
                if mapping.file != _SAME_FILE:
                    root = root_of(located.paths[mapping.file], stack)
                source_label = shown(joined(root.file, mapping.name))
                source = follow(root, f"/{mapping.name}", stack)
                if source is None or not isinstance(source.node, h5py.Dataset):
                    raise BigridgeError(
                        f"{label} needs the array {source_label}, which is not there. Restore it."
                    )
                _require_enough(mapping, dataset, label, source.node, source_label)
                self._add_source(source, source_label, depth)
                self.notes += _unlike_codings(dataset, label, source.node, source_label)
        mapped = count_cells([slab for each in mappings for slab in each.placed], dataset.shape)
        if mapped < dataset.size:
            self.notes.append(
                f"{dataset.size - mapped:,} of the {dataset.size:,} cells of {label} are absent, "
                f"since no source is mapped to them, and read as {dataset.fillvalue}. That is "
                "right if they hold nothing else; if not, make the virtual dataset again."
            )

    def _add_source(self, source: Member, label: str, depth: int) -> None:
        others = [file for file in source.files if file != self._own_file]
        if is_url(self._own_file) and (others or source.node.external):
            raise spread_over_files(self._label, label)
        if source.notes:
            raise self._only_from_one_folder(label, source.file)
        if source.node.is_virtual:
            self._add_sources(source, label, depth + 1)
        elif source.node.external:
            paths = ExternalStorage(source.node, source.file, label).paths
            if moved := [name for name, path in paths.items() if name != path]:
                raise self._only_from_one_folder(label, moved[0])
            others += paths.values()
        else:
            self.needs_plugin |= require_filters(source.node, label)
            self._unwritten += unwritten_chunks(source.node, label)
        self.sizes |= {file: os.path.getsize(file) for file in others}

    def _only_from_one_folder(self, label: str, name: str) -> BigridgeError:
        return BigridgeError(
            f"{self._label} is made of {label}, which needs {name}, and where HDF5 finds that "
            "depends on the working folder. Write it again with an absolute path."
        )


def spread_over_files(label: str, other: str) -> BigridgeError:
    return BigridgeError(
        f"{label} keeps its values in other files, such as {other}, which cannot be read from a "
        "URL. Download them all into one folder, and pass the path."
    )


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
        theirs = coding_of(source.attrs, source.dtype, source_label)
        ours = coding_of(dataset.attrs, source.dtype, label)
        repacked = theirs.is_packed and (theirs.scale, theirs.offset) != (ours.scale, ours.offset)
        if repacked or theirs.missing - ours.missing:
            yield (
                f"The sources of {label} declare missing values or a scale that it does not, and "
                "which were ignored. Copy their attributes to it, or pass them as a list."
            )
