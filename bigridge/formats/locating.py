"""Split a path into a container and a name inside it, tell the container's format, expand globs."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from bigridge.errors import BigridgeError, listing
from bigridge.files import ZARR_MARKERS, is_zarr_folder

Format: TypeAlias = Literal["zarr", "hdf5", "npy", "npz", "bed", "parquet", "text"]

_HDF5_URL = re.compile(r"(.*\.(?:h5|hdf5|hdf|h5ad|nc|mat))(?:/(.*))?")
_ZARR_URL = re.compile(r"(.*\.(?:zarr|vcz))/(.*)")
_SIGNATURES: dict[bytes, Format] = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"\x6c\x1b": "bed"}
_CONVERT_FIRST = {
    (
        ".vcf",
        ".vcf.gz",
        ".bcf",
        ".pgen",
        ".bgen",
    ): "Convert it with plink2 --make-bed, or vcf2zarr.",
    (".xlsx", ".xls", ".ods"): "Save the sheet as CSV.",
    (".mat",): "Save it again from MATLAB with save(..., '-v7.3').",
}


@dataclass(frozen=True)
class Location:
    format: Format
    container: str  # an absolute path, or a URL
    inner: str = ""

    def __str__(self) -> str:
        return f"{self.container}/{self.inner}" if self.inner else self.container


def locate_all(text: str) -> list[Location]:
    """What a path, a URL or a glob names, with numbers in names sorted as numbers."""
    text = text.removeprefix("file://")
    if "://" in text:
        if found := _HDF5_URL.fullmatch(text):
            return [Location("hdf5", found[1], found[2] or "")]
        found = _ZARR_URL.fullmatch(text)
        return [Location("zarr", found[1], found[2]) if found else Location("zarr", text)]
    path = Path(text).expanduser().absolute()
    if os.path.exists(f"{path}.bed") and not os.path.exists(path):
        path = Path(f"{path}.bed")  # PLINK users name a file set by its prefix
    existing = next(part for part in (path, *path.parents) if os.path.exists(part))
    inner = "" if existing == path else path.relative_to(existing).as_posix()
    try:
        if existing.is_file():
            return _in_file(existing, inner)
        if glob.has_magic(inner) and (matches := _glob(existing, inner)):
            return [location for match in matches for location in locate_all(match)]
        return _in_folder(existing.resolve(), inner, text)
    except OSError as error:
        raise BigridgeError(f"Cannot read {text}: {error}. Check its permissions.") from error


def _glob(folder: Path, pattern: str) -> list[str]:
    """Matches of the pattern; its last parts may name an array inside each of them."""
    parts = pattern.split("/")
    for stop in range(
        len(parts), max(i for i, part in enumerate(parts) if glob.has_magic(part)), -1
    ):
        if matches := glob.glob("/".join(parts[:stop]), root_dir=folder, recursive=True):
            return [str(folder.joinpath(match, *parts[stop:])) for match in _natural(matches)]
    return []


def _in_folder(folder: Path, inner: str, text: str) -> list[Location]:
    if is_zarr_folder(folder):
        root = folder
        while is_zarr_folder(root.parent) and root.parent != root:
            root = root.parent
        return [
            Location(
                "zarr", str(root), "/".join((*folder.relative_to(root).parts, inner)).strip("/")
            )
        ]
    if not inner:
        files = (
            str(file) for file in folder.rglob("*") if file.suffix in (".parquet", ".parq", ".pq")
        )
        shown = [
            file
            for file in files
            if not re.search(r"/[._]", file.removeprefix(str(folder))) and os.path.isfile(file)
        ]
        if shown:
            return [Location("parquet", file) for file in _natural(shown)]
    problem = "does not exist" if inner else "is a folder, but holds neither Zarr nor Parquet"
    reduction = listing(sorted(child.name for child in folder.iterdir()))
    raise BigridgeError(f"{text} {problem}. {folder} holds {reduction}. Check the path.")


def _in_file(path: Path, inner: str) -> list[Location]:
    # A link to a .bed keeps its own name, since the .bim and .fam lie beside the link.
    path = path.parent.resolve() / path.name if path.suffix == ".bed" else path.resolve()
    with path.open("rb") as file:
        head = file.read(8)
        # HDF5's signature may follow a user block of 512 bytes, or any doubling of that.
        for offset in (0, *(512 << doublings for doublings in range(12))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return [Location("hdf5", str(path), inner)]
    for suffixes, remedy in _CONVERT_FIRST.items():
        if path.name.lower().endswith(suffixes):
            raise BigridgeError(f"{path} is in no format that bigridge reads. {remedy}")
    if head.startswith(b"PK\x03\x04"):
        return _in_zip(path, inner)
    if inner:
        raise BigridgeError(f"{path} holds a single matrix. Leave out '/{inner}'.")
    other: Format = "bed" if path.suffix == ".bed" else "text"
    return [
        Location(
            next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), other),
            str(path),
        )
    ]


def _in_zip(path: Path, inner: str) -> list[Location]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [
                name
                for name in archive.namelist()
                if not name.endswith("/") and not name.startswith("__MACOSX")
            ]
    except zipfile.BadZipFile as error:
        raise BigridgeError(f"{path} is a damaged zip file ({error}). Restore it.") from error
    if any(member.endswith(ZARR_MARKERS) for member in members):
        return [Location("zarr", str(path), inner)]
    if all(member.endswith(".npy") for member in members):
        return [Location("npz", str(path), inner)]
    chosen = [inner] if inner in members else fnmatch.filter(members, inner or "*")
    if not chosen or (not inner and len(chosen) > 1):
        raise BigridgeError(
            f"{path} holds {listing(members)}. Name a file or a glob in it, as in "
            f"{path}/{members[-1]}."
        )
    return [Location("text", str(path), member) for member in _natural(chosen)]


def _natural(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
