"""Tell what bigridge wrote from what others did, by the marks and names that every release uses."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from bigridge.arrays import Record
from bigridge.formats.sparse import ARRAYS
from bigridge.formats.tree import COMPLETE, GENOTYPES, NAMES, Node, sparse_attributes
from bigridge.inputs.converted import CONVERTED, ROW_LABELS, STORED_SHARE

HEADER = "bigridge"
"""Attribute of the root of a saved summary, shard, fit or model."""

HDF5_VALUES = "values"
"""The one dataset in an HDF5 file of results."""

_METADATA = "zarr.json"
_ARRAY_ATTRIBUTES = {COMPLETE, GENOTYPES, NAMES}
_SPARSE_MARKS = {COMPLETE, *sparse_attributes((0, 0), 0)}
_RECORD_ATTRIBUTES = {"values", "arrays", "records", "lists"}
_CONVERTED_ARRAYS = re.compile(
    r"(X|y|covariates|weights)(_names)?|(row|family)_ids|(counted|other)_alleles"
    r"|chromosomes|positions|has_id|X_kinds"
)
_COPIED_ARRAYS = re.compile(r"training_\d+")
_HDF5_SIGNATURE, _ZIP_SIGNATURE = b"\x89HDF\r\n\x1a\n", b"PK\x03\x04"


def foreign_content(path: Path) -> str | None:
    """The first thing at `path` that others put there; "" if it is all theirs, None if nothing is.

    A plain file holds one thing, which whoever names it has given up. A folder or a store may hold
    much that they have forgotten.
    """
    if path.is_dir():
        return next(_foreign_in_folder(path), None)
    if not path.is_file():  # a device or a pipe
        return ""
    with path.open("rb") as file:
        head = file.read(len(_HDF5_SIGNATURE))
    if head.startswith(_ZIP_SIGNATURE):
        return ""
    may_be_hdf5 = head == _HDF5_SIGNATURE or path.suffix.lower() in (".h5", ".hdf5")
    return next(_foreign_in_hdf5(path), None) if may_be_hdf5 else None


def is_saved(folder: Path) -> bool:
    return HEADER in _attributes(folder)


def _foreign_in_folder(root: Path) -> Iterator[str]:
    marks = _attributes(root).keys()
    if COMPLETE in marks:
        found = _foreign_in_array(root)
    elif HEADER in marks or CONVERTED in marks:
        yield from _foreign_attributes(marks - {HEADER, CONVERTED, ROW_LABELS, STORED_SHARE})
        found = _foreign_in_group(root, is_converted=CONVERTED in marks)
    else:
        found = (root for _ in root.iterdir())
    for path in found:
        yield "" if path == root else str(path.relative_to(root))


def _foreign_in_group(root: Path, is_converted: bool) -> Iterator[Path]:
    for member in _members(root):
        if is_converted and _is_sparse_x(member.name, set(_attributes(member))):
            for part in _members(member):
                yield from _foreign_in_array(part) if part.name in ARRAYS else [part]
        elif (_CONVERTED_ARRAYS if is_converted else _COPIED_ARRAYS).fullmatch(member.name):
            yield from _foreign_in_array(member)
        elif is_converted:
            yield member
        else:
            yield from _foreign_in_record(member)


def _is_sparse_x(name: str, marks: set[str]) -> bool:
    return name == "X" and marks - {NAMES} == _SPARSE_MARKS


def _foreign_in_record(folder: Path) -> Iterator[Path]:
    listed = _attributes(folder)
    if listed.keys() != _RECORD_ATTRIBUTES:
        yield folder
        return
    for member in _members(folder):
        if member.name in listed["records"]:
            yield from _foreign_in_record(member)
        elif member.name in (*listed["arrays"], *listed["lists"]):
            yield from _foreign_in_array(member)
        else:
            yield member


def _foreign_in_array(folder: Path) -> Iterator[Path]:
    if not {COMPLETE} <= _attributes(folder).keys() <= _ARRAY_ATTRIBUTES:
        yield folder
        return
    yield from (member for member in _members(folder) if member.name != "c")
    yield from (chunk for chunk in folder.glob("c/**/*") if not chunk.name.isdigit())


def _members(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.name != _METADATA)


def _attributes(folder: Path) -> Record:
    try:
        return dict(json.loads((folder / _METADATA).read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _foreign_attributes(names: set[str]) -> list[str]:
    return [f"the attribute {name!r}" for name in sorted(names)]


def _is_our_dataset(node: Node) -> bool:
    import h5py

    return isinstance(node, h5py.Dataset) and set(node.attrs) <= _ARRAY_ATTRIBUTES


def _foreign_in_hdf5(path: Path) -> Iterator[str]:
    import h5py

    if not h5py.is_hdf5(path):
        return
    with h5py.File(path, "r", locking=False) as file:
        is_converted = CONVERTED in file.attrs
        if not is_converted and HDF5_VALUES not in file:
            yield from ("" for _ in (*file, *file.attrs))
        yield from _foreign_attributes(set(file.attrs) - {CONVERTED, ROW_LABELS, STORED_SHARE})
        for name in file:
            node = file.get(name)
            if is_converted and isinstance(node, h5py.Group) and _is_sparse_x(name, {*node.attrs}):
                ours = [part for part in ARRAYS if _is_our_dataset(node.get(part))]
                yield from (f"{name}/{part}" for part in node if part not in ours)
            elif not _is_our_dataset(node):
                yield name
            elif is_converted:
                yield from () if _CONVERTED_ARRAYS.fullmatch(name) else [name]
            elif name != HDF5_VALUES or node.dtype != "f8" or node.chunks or node.is_virtual:
                yield name  # results have no mark, so they are known by their form
