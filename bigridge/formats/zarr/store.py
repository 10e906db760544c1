"""Find Zarr stores, and the arrays in them."""

from __future__ import annotations

import re
import zipfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import zarr
from zarr.storage import LocalStore, ZipStore

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.files import ZARR_MARKERS, is_zarr_folder
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, LocalFile, Location, packages_of
from bigridge.formats.tree import Lookup, Tree, TreeFormat, interpreted, no_such_array
from bigridge.formats.zarr.array import ZarrArray, ZarrSource

_URL = re.compile(r"(.*\.(?:zarr|vcz))/(.*)")


class Zarr(TreeFormat):
    def in_file(self, file: LocalFile) -> list[Location]:
        is_zipped_store = any(member.endswith(ZARR_MARKERS) for member in file.members or ())
        return file.as_container() if is_zipped_store else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        if not is_zarr_folder(folder):
            return []
        root = folder
        while is_zarr_folder(root.parent) and root.parent != root:
            root = root.parent
        return [Location(str(root), "/".join((*folder.relative_to(root).parts, inner)).strip("/"))]

    def in_url(self, url: str) -> list[Location]:
        """Any URL that no earlier format claims."""
        found = _URL.fullmatch(url)
        return [Location(found[1], found[2]) if found else Location(url)]

    def tree(self, container: str) -> Tree:
        return ZarrTree(container)

    def holds(self, data: object) -> bool:
        return "zarr" in packages_of(data)

    def wrap(self, data: ZarrArray | zarr.Group, context: Context) -> AnnotatedTable:
        if isinstance(data, zarr.Group):
            raise no_such_array(data.store_path, "", _array_names(data))
        if isinstance(data.store, LocalStore):
            # An absolute path, since workers and later passes may have another working folder.
            data = zarr.open_array(data.store.root.resolve(), path=data.path, mode="r")
        return AnnotatedTable.of(interpreted(ZarrSource(data), dict(data.attrs)))


class ZarrTree(Tree):
    """A store in a folder, in a zip file or behind a URL."""

    def __init__(self, location: str) -> None:
        self.label = location
        zipped = "://" not in location and Path(location).is_file()
        self._store = ZipStore(location, mode="r") if zipped else location
        self._prefix = _zipped_root(Path(location)) if zipped else ""

    def nodes(self) -> AbstractContextManager[Lookup]:
        return nullcontext(self._get)

    def array_source(self, node: ZarrArray) -> Source:
        return ZarrSource(node)

    def array_names(self) -> list[str]:
        root = self._get("")
        if not isinstance(root, zarr.Group):
            raise BigridgeError(f"There is no Zarr group at {self.label}. Check the path.")
        return _array_names(root)

    def _get(self, name: str) -> ZarrArray | zarr.Group | None:
        path = f"{self._prefix}/{name.removeprefix(self._prefix + '/')}".strip("/")
        try:
            return _open_node(self._store, path)
        except ImportError as error:
            raise BigridgeError(f"Opening {self.label} needs a package: {error}") from error
        except Exception as error:
            raise BigridgeError(
                f"Could not open {self.label} as Zarr ({type(error).__name__}: {error}). Check "
                "that it is reachable and its metadata is intact."
            ) from error


def _array_names(group: zarr.Group) -> list[str]:
    members = group.members(max_depth=None)
    return sorted(name for name, member in members if isinstance(member, zarr.Array))


def _open_node(store: ZipStore | str, path: str) -> ZarrArray | zarr.Group | None:
    try:
        return zarr.open_array(store, path=path, mode="r")
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError, zarr.errors.ContainsGroupError):
        pass
    try:
        # Consolidated metadata can be stale, or in a form that Zarr no longer reads.
        return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    except FileNotFoundError:
        return None


def _zipped_root(path: Path) -> str:
    """`zip -r` puts the store inside a folder; Zarr's own zips have none."""
    with zipfile.ZipFile(path) as archive:
        tops = {name.partition("/")[:2] for name in archive.namelist()} - {("__MACOSX", "/")}
    (top, slash), *others = tops
    return top if slash and not others else ""
